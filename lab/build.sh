# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Builds what is in the checkout. The results go to /work, so the checkout stays clean.

# kbuild KERNEL_DIR OUTPUT_DIR ARGUMENT...
kbuild() {
	local flags
	read -ra flags <"$1/make-flags"
	mkdir -p "$2"
	flock "$2" make -C "$1/build" -j"$(nproc)" "${flags[@]}" M=/src MO="$2" "${@:3}"
}

# module KERNEL_DIR: prints the path of rust_binder.ko, built for that kernel.
module() {
	local output=/work/module/${1##*/}
	step "building the module" "30 s" kbuild "$1" "$output" modules
	echo "$output/rust_binder.ko"
}

# Cargo, in tests/, with Debian's crates in place of a registry.
lab_cargo() {
	need "cargo and the tests' crates" cargo rust-clippy rustfmt librust-libc-dev librust-proptest-dev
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
	if [[ ${KERNEL:-} == gki ]]; then
		compiler=aarch64-linux-gnu-gcc
		need "a C compiler for arm64" gcc-aarch64-linux-gnu libc6-dev-arm64-cross
	fi
	mkdir -p "/work/c/$name"
	step "building $name" "2 s" $compiler -O1 -Wall -Wextra -Werror -o "/work/c/$name/$name" "$@"
	echo "/work/c/$name"
}

# copy_driver DIR: copies what it takes to build the module, and nothing that a build has made.
copy_driver() {
	need rsync rsync
	rsync -a --delete --filter=':- .gitignore' --exclude={'/.*',/lab,/tests,/docs,/packaging/debian} /src/ "$1"
}

build_deb() {
	rm -rf /work/deb
	mkdir /work/deb
	copy_driver /work/deb/source
	cp -r /src/packaging/debian /work/deb/source/
	env -C /work/deb/source dpkg-buildpackage --build=all --no-sign
}

# Prints the path of the DKMS package.
deb_package() {
	need "Debian's packaging tools" build-essential debhelper dh-dkms
	step "building the package" "10 s" build_deb
	echo /work/deb/*.deb
}
