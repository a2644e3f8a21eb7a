# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The kernels that guests boot. Each is a folder in the cache that holds:
#
#   image            what QEMU boots
#   build/           the KDIR that modules are built against
#   make-flags       the architecture and toolchain that build/ needs
#   binder_linux.ko  the C driver, where the kernel has it as a module

export SERIES=${SERIES:-7.3} PREVIOUS_SERIES=${PREVIOUS_SERIES-7.2}
GKI_SERIES=${GKI_SERIES:-6.18}

# Prints the series that the module is for and that Debian has a source package of, the newest first.
served_series() {
	reading_apt apt-cache pkgnames linux-source- | cut -d- -f3 | sort -rV | awk -F. '$1 * 1000 + $2 >= 6018'
}

# Backports keeps only its last few series. PREVIOUS_SERIES is left empty if there is no older one.
follow_debian() {
	local served
	served=$(served_series)
	[[ $served ]] || return 0
	if ! grep -qxF "$SERIES" <<<"$served"; then
		say "Debian no longer has Linux $SERIES: using ${served%%$'\n'*}"
		SERIES=${served%%$'\n'*}
	fi
	if [[ $PREVIOUS_SERIES == "$SERIES" ]] || ! grep -qxF "$PREVIOUS_SERIES" <<<"$served"; then
		PREVIOUS_SERIES=$(grep -A 1 -xF "$SERIES" <<<"$served" | tail -n +2)
	fi
}

need_toolchain() {
	need "the kernel toolchain" rustc rust-src rust-clippy rustfmt bindgen clang lld llvm make gcc \
		bc bison flex libelf-dev libssl-dev libdw-dev zlib1g-dev pahole kmod xz-utils python3
}

toolchain_version() { dpkg-query -W rustc bindgen clang gcc; }

# binary_package VERSION [FLAVOUR]: prints nothing until Debian has signed that kernel.
binary_package() {
	reading_apt apt-cache pkgnames "linux-binary-${1%%-*}+" | sed -n "/[0-9]-${2:-amd64}$/p" | sort -V | tail -n 1
}

# series_version SERIES: prints the newest version that has a binary, or else the newest.
series_version() {
	local versions version
	mapfile -t versions < <(package_versions "linux-source-$1")
	((${#versions[@]})) || die "Debian has no Linux $1, and no other series that is new enough"
	for version in "${versions[@]}"; do
		[[ -z $(binary_package "$version") ]] || { echo "$version" && return; }
	done
	echo "${versions[0]}"
}

unpack_debian_source() {
	unpack deb "linux-source-$1=$2"
	tar -xf "deb/usr/src/linux-source-$1.tar.xz" --strip-components=1
	rm -r deb
}

# debian_source SERIES: prints the folder of Debian's patched source.
debian_source() {
	local version
	version=$(series_version "$1")
	cached "/cache/source/debian-$version" "unpacking Linux $version" "30 s" \
		unpack_debian_source "$1" "$version"
	echo "/cache/source/debian-$version"
}

unpack_mainline_source() {
	reading_apt apt-get source --download-only --tar-only "linux=$1"
	tar -xf linux_*.orig.tar.xz --strip-components=1
	rm linux_*.tar.xz
}

# mainline_source SERIES: prints the folder of the source without Debian's patches, one of which
# exports private symbols.
mainline_source() {
	local versions version
	versions=$(reading_apt apt-cache showsrc linux | awk '$1 == "Version:" { print $2 }' | sort -rV)
	if ! version=$(grep -m 1 "^${1//./\\.}\." <<<"$versions"); then
		version=${versions%%$'\n'*}
		say "Debian no longer has the source of Linux $1: using ${version%%-*}"
	fi
	cached "/cache/source/mainline-${version%%-*}" "unpacking unpatched Linux ${version%%-*}" "30 s" \
		unpack_mainline_source "$version"
	echo "/cache/source/mainline-${version%%-*}"
}

# Debian's headers lack the Rust metadata, so it is made again from the source and the same .config.
prepare_debian_kernel() {
	local source=$1 release=$2
	unpack deb "linux-binary-$release" "linux-headers-$release" "linux-modules-$release"
	MAKEFLAGS=-j$(nproc) /src/packaging/make-metadata "deb/usr/src/linux-headers-$release" build "$source"
	cp "$(find deb -type f -name 'vmlinuz*' | head -n 1)" image
	find deb -name binder_linux.ko.xz -exec cp {} . \; -exec unxz binder_linux.ko.xz \;
	echo "KERNELRELEASE=$release" >make-flags
	rm -r deb
}

# debian_kernel NAME SERIES [FLAVOUR]
debian_kernel() {
	local name=$1 source version release dir
	source=$(debian_source "$2")
	version=${source##*/debian-}
	release=$(binary_package "$version" "${3:-}")
	[[ $release ]] || die "Debian has no ${3:-amd64} binary of Linux $version yet"
	dir=/cache/kernel/$name-$(toolchain_version | digest "$release")
	cached "$dir" "preparing Debian's Linux $version" "2 min" \
		prepare_debian_kernel "$source" "${release#linux-binary-}"
	echo "$dir"
}

# Kconfig drops a line whose dependencies are unmet without a word.
check_config() {
	local line option
	while read -r line; do
		case $line in
		CONFIG_*) grep -qxF "$line" build/.config ;;
		*" is not set") option=${line#\# } && ! grep -q "^${option%% *}=" build/.config ;;
		esac || die "the kernel's configuration did not take: $line"
	done <<<"$1"
}

# build_kernel SOURCE ARCH OPTIONS: builds in the current folder, on top of what build/ holds.
build_kernel() {
	local source=$1 arch=$2 options=$3 image=arch/x86/boot/bzImage
	local kbuild=(make -C "$source" O="$PWD/build" -j"$(nproc)" LLVM=1 ARCH="$arch")
	[[ $arch == x86_64 ]] || image=arch/arm64/boot/Image
	[[ -e build/.config ]] || "${kbuild[@]}" tinyconfig
	echo "$options" >>build/.config
	"${kbuild[@]}" olddefconfig
	check_config "$options"
	"${kbuild[@]}" "${image##*/}" modules
	cp "build/$image" image
	[[ $options != *BINDER_IPC=m* ]] || cp build/drivers/android/binder_linux.ko .
	echo "LLVM=1 ARCH=$arch" >make-flags
}

# rebuild_kernel KERNEL_DIR SOURCE ARCH OPTIONS: builds what OPTIONS change in that kernel.
#
# Under a new path, Kbuild makes objtool again, and then every object that objtool has seen. So the
# copy is built where the original is, in a mount namespace of its own.
rebuild_kernel() {
	need mount mount
	cp -a "$1/build" .
	# shellcheck disable=SC2016 # for the inner shell
	unshare -m --propagation unchanged bash -c \
		'. /src/lab/lib.sh; mount --bind . "$1"; cd "$1"; build_kernel "${@:2}"' - "$@"
	make -C "$2" O="$PWD/build" LLVM=1 ARCH="$3" outputmakefile
}

options() { (cd /src/lab/configs && cat "${@/%/.config}" | grep CONFIG_); }

# options_for SOURCE NAME...: from Linux 7.4 on, there is no C driver to ask for.
options_for() {
	if [[ -e $1/drivers/android/binder.c ]]; then
		options "${@:2}"
	else
		options "${@:2}" | sed -E '/BINDER_IPC[= ]|BINDERFS/d'
	fi
}

# own_kernel NAME DURATION BUILDER...: the builder's last argument is the kernel's options.
own_kernel() {
	local dir
	dir=/cache/kernel/$1-$(toolchain_version | digest "${@:3}")
	cached "$dir" "building the $1 kernel" "${@:2}"
	echo "$dir"
}

kernel_release() { cut -d'"' -f2 "$1/build/include/generated/utsrelease.h"; }

# configured KERNEL_DIR OPTION[=VALUE]: the value is y unless it is given.
configured() { grep -qxE "CONFIG_$2(=y)?" "$1/build/.config"; }

# kernel_arch KERNEL_DIR: prints Debian's name for it.
kernel_arch() { if configured "$1" ARM64; then echo arm64; else echo amd64; fi; }

has_c_driver() { [[ -e $1/binder_linux.ko ]] || configured "$1" ANDROID_BINDER_IPC; }

# builtin_initcall KERNEL_DIR: prints what starts its built-in driver, if it has one.
builtin_initcall() {
	configured "$1" ANDROID_BINDER_IPC_RUST || configured "$1" ANDROID_BINDER_IPC || return 0
	# From Linux 7.4 on, the Rust driver is the only one, and its module is named `binder`.
	if dpkg --compare-versions "$(kernel_release "$1" | cut -d. -f1,2)" ge 7.4; then
		echo __binder_init
	elif configured "$1" ANDROID_BINDER_IPC_RUST; then
		echo __rust_binder_init
	else
		echo binder_init
	fi
}

# Android's kernels let a module take the place of their C driver.
offers_takeover() { grep -qwE 'unload_binder|binder_try_unload_builtin' "$1/build/Module.symvers"; }

# adopt_kernel BUILD_FOLDER: links to it, so that a kernel that is built again is booted as it is now.
adopt_kernel() {
	local flags=ARCH=x86_64 image=arch/x86/boot/bzImage c_driver=$1/drivers/android/binder_linux.ko
	ln -s "$1" build
	if configured . ARM64; then
		flags=ARCH=arm64 image=arch/arm64/boot/Image
		configured . CC_IS_CLANG || flags+=" CROSS_COMPILE=aarch64-linux-gnu-"
	else
		configured . X86_64 || die "the lab boots only x86-64 and arm64"
	fi
	! configured . CC_IS_CLANG || flags+=" LLVM=1"
	[[ -e $1/$image ]] || die "$1 has no $image: build the kernel first"
	ln -s "$1/$image" image
	! configured . ANDROID_BINDER_IPC=m || ln -s "$c_driver" .
	echo "$flags" >make-flags
}

users_kernel() {
	local file option dir
	for file in .config Module.symvers; do
		[[ -e $1/$file ]] || die "$1 has no $file: KERNEL must be the folder that a kernel was built in"
	done
	for option in MODULES RUST BLK_DEV_INITRD BINFMT_SCRIPT DEVTMPFS PROC_FS SYSFS TMPFS; do
		grep -qx "CONFIG_$option=y" "$1/.config" || die "a guest needs CONFIG_$option=y, which $1 lacks"
	done
	dir=/work/kernel/${1##*/}-$(digest "$1" <"$1/.config")
	cached "$dir" "looking at $1" "1 s" adopt_kernel "$1"
	! grep -q CROSS_COMPILE "$dir/make-flags" || need "a C compiler for arm64" gcc-aarch64-linux-gnu
	echo "$dir"
}

# kernel NAME|BUILD_FOLDER: prints that kernel's folder, once it is complete.
kernel() {
	local source bench
	need_toolchain
	case $1 in
	stock) debian_kernel stock "$SERIES" ;;
	rt) debian_kernel rt "$SERIES" rt-amd64 ;;
	previous)
		[[ $PREVIOUS_SERIES ]] || die "Debian has no series before Linux $SERIES that is new enough"
		debian_kernel previous "$PREVIOUS_SERIES"
		;;
	debug)
		source=$(debian_source "$SERIES")
		own_kernel debug "16 min" build_kernel "$source" x86_64 "$(options_for "$source" base debug)"
		;;
	bench)
		source=$(debian_source "$SERIES")
		own_kernel bench "9 min" build_kernel "$source" x86_64 "$(options_for "$source" base)"
		;;
	upstream | builtin) # bench, with upstream's Rust driver or the C driver built in
		source=$(debian_source "$SERIES")
		bench=$(kernel bench)
		own_kernel "$1" "2 min" rebuild_kernel "$bench" "$source" x86_64 "$(options "$1")"
		;;
	gki)
		source=$(mainline_source "$GKI_SERIES")
		own_kernel gki "8 min" build_kernel "$source" arm64 \
			"$(options base gki | grep -vE 'X86|IA32|ACPI|PCI|8250|KERNEL_(GZIP|XZ)|UNWINDER|BINDER')"
		;;
	*/*) users_kernel "${1%/}" ;;
	*)
		die "there is no kernel named '$1': choose stock, previous, rt, debug, bench, upstream," \
			"builtin or gki, or give the path of a build folder"
		;;
	esac
}
