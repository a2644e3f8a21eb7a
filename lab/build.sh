# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Builds what is in the checkout. The results go to /work, so the checkout stays clean.

# kbuild KERNEL_DIR OUTPUT_DIR ARGUMENT...
kbuild() {
	local flags source=/src argument folder path=$PATH
	read -ra flags <"$1/make-flags"
	for argument in "${@:3}"; do
		if [[ $argument == M=* ]]; then source=${argument#M=}; else flags+=("$argument"); fi
	done
	mkdir -p "$2"
	if grep -qs KBUILD_EXTMOD_OUTPUT "$1"/build/{,source/}Makefile; then
		flags+=(M="$source" MO="$2")
	else # this Kbuild writes beside the source
		flags+=(M="$2")
		copy_source "$source" "$2"
	fi
	for folder in ${TOOLCHAIN:-}; do
		path=$folder/bin:$path
	done
	PATH=$path /src/packaging/check-kernel "$1/build" &&
		PATH=$path flock "$2" make -C "$1/build" -j"$(nproc)" "${flags[@]}"
}

# built_module OUTPUT_DIR: prints the module's path. Its name depends on the kernel.
built_module() { echo "$1/$(basename "$(cat "$1/modules.order")" .o).ko"; }

# module KERNEL_DIR: prints the path of the module, built for that kernel.
module() {
	local output=/work/module/${1##*/}
	step "building the module" "30 s" kbuild "$1" "$output" modules
	built_module "$output"
}

# Prints a folder that holds the modules of tests/stand-ins, built for the guests of KERNEL.
stand_ins() {
	local kernel output
	kernel=$(guest_kernel)
	output=/work/stand-ins/${kernel##*/}
	step "building the stand-ins" "10 s" kbuild "$kernel" "$output/build" M=/src/tests/stand-ins modules
	install -D "$output"/build/{*.ko,Module.symvers} -t "$output/programs"
	echo "$output/programs"
}

# Cargo, in tests/, with Debian's crates in place of a registry.
lab_cargo() {
	need "cargo and the tests' crates" cargo rust-clippy rustfmt librust-{generator,libc,proptest}-dev
	# A file, because cargo does not hand its own flags on to clippy.
	mkdir -p /work/cargo-home
	ln -sf /src/lab/cargo.toml /work/cargo-home/config.toml
	CARGO_HOME=/work/cargo-home CARGO_TARGET_DIR=/work/cargo env -C /src/tests cargo "$@"
}

# c_program SOURCE FLAG...: prints a folder that holds the program, built for the guests of KERNEL.
c_program() {
	local name compiler=gcc
	name=$(basename "$1" .c)
	need "a C compiler" gcc libc6-dev
	if [[ $(guest_arch) == arm64 ]]; then
		compiler=aarch64-linux-gnu-gcc
		need "a C compiler for arm64" gcc-aarch64-linux-gnu libc6-dev-arm64-cross
	fi
	local dir=/work/c/$compiler/$name
	mkdir -p "$dir"
	step "building $name" "2 s" $compiler -O1 -Wall -Wextra -Werror -o "$dir/$name" "$@"
	echo "$dir"
}

# debian_programs PACKAGE PROGRAM...: prints a folder that holds these programs of a Debian package.
debian_programs() {
	need "$1" "$1"
	type -P "${@:2}" | xargs install -Dt "/work/programs/$1"
	echo "/work/programs/$1"
}

# driver_files FIND_ARGUMENT...: finds the driver's Rust files in the current folder.
driver_files() {
	find . -name '*.rs' -not -path './tests/*' -not -path './tools/*' -not -path './packaging/*' -not -path './.*' \
		-not -name '*_generated.rs' "$@"
}

# copy_source FROM TO RSYNC_FLAG...: what it takes to build a module, and nothing that a build has made.
copy_source() {
	need rsync rsync
	rsync -a --filter=':- .gitignore' --exclude={'/.*',/lab,/tests,/docs,/packaging/debian} "${@:3}" "$1/" "$2"
}

copy_driver() { copy_source /src "$1" --delete; }

# install_module KERNEL_DIR DESTDIR: `make install`, of the module that the lab has built.
install_module() {
	local folder built
	folder=$(mktemp -d)
	built=$(module "$1")
	copy_driver "$folder"
	llvm-strip --strip-debug -o "$folder/${built##*/}" "$built"
	make -s -C "$folder" KDIR="$1/build" DESTDIR="$2" install-module install-config
	rm -r "$folder"
}
