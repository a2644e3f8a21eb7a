# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# The kernels that guests boot. Each is a folder in the cache that holds:
#
#   image            what QEMU boots
#   build/           the KDIR that modules are built against
#   make-flags       the architecture and toolchain that build/ needs
#   binder_linux.ko  the C driver, where the kernel has it

SERIES=7.3
PREVIOUS_SERIES=7.2
GKI_SERIES=6.18

need_toolchain() {
	need "the kernel toolchain" rustc rust-src rust-clippy rustfmt bindgen clang lld llvm make gcc \
		bc bison flex libelf-dev libssl-dev libdw-dev zlib1g-dev pahole kmod xz-utils python3
}

toolchain_version() { dpkg-query -W rustc bindgen clang gcc; }

series_version() {
	local version
	version=$(newest_version "linux-source-$1")
	[[ $version ]] || die "Debian no longer has Linux $1: set a newer series in lab/kernel.sh"
	echo "$version"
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
	apt-get source --download-only --tar-only "linux=$1"
	tar -xf linux_*.orig.tar.xz --strip-components=1
	rm linux_*.tar.xz
}

# mainline_source SERIES: prints the folder of the source without Debian's patches, one of which
# exports private symbols.
mainline_source() {
	local version
	version=$(apt-cache showsrc linux | awk -v series="$1." \
		'$1 == "Version:" && index($2, series) == 1 { print $2 }' | sort -V | tail -n 1)
	[[ $version ]] || die "Debian no longer has Linux $1: set a newer series in lab/kernel.sh"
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
	xz -dc "$(find deb -name binder_linux.ko.xz)" >binder_linux.ko
	echo "KERNELRELEASE=$release" >make-flags
	rm -r deb
}

debian_kernel() {
	local name=$1 source version release dir
	source=$(debian_source "$2")
	version=${source##*/debian-}
	release=$(apt-cache pkgnames "linux-binary-${version%%-*}+" | grep -E '[0-9]-amd64$' | sort -V | tail -n 1)
	[[ $release ]] || die "Debian has no binary of Linux $version yet"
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

rebuild_kernel() {
	cp -a "$1/build" .
	build_kernel "${@:2}"
}

options() { (cd /src/lab/configs && cat "${@/%/.config}" | grep CONFIG_); }

# own_kernel NAME DURATION BUILDER...: the builder's last argument is the kernel's options.
own_kernel() {
	local dir
	dir=/cache/kernel/$1-$(toolchain_version | digest "${@:3}")
	cached "$dir" "building the $1 kernel" "${@:2}"
	echo "$dir"
}

kernel_release() { cut -d'"' -f2 "$1/build/include/generated/utsrelease.h"; }

# kernel NAME: prints that kernel's folder, once it is complete.
kernel() {
	local source bench
	need_toolchain
	case $1 in
	stock) debian_kernel stock $SERIES ;;
	previous) debian_kernel previous $PREVIOUS_SERIES ;;
	debug)
		source=$(debian_source $SERIES)
		own_kernel debug "16 min" build_kernel "$source" x86_64 "$(options base debug)"
		;;
	bench)
		source=$(debian_source $SERIES)
		own_kernel bench "9 min" build_kernel "$source" x86_64 "$(options base)"
		;;
	upstream) # bench, with the upstream Rust driver, which can only be built in
		source=$(debian_source $SERIES)
		bench=$(kernel bench)
		own_kernel upstream "2 min" rebuild_kernel "$bench" "$source" x86_64 "$(options upstream)"
		;;
	gki)
		source=$(mainline_source $GKI_SERIES)
		own_kernel gki "8 min" build_kernel "$source" arm64 \
			"$(options base gki | grep -vE 'X86|IA32|ACPI|PCI|8250|KERNEL_(GZIP|XZ)|UNWINDER|BINDER')"
		;;
	*) die "there is no kernel named '$1': choose stock, previous, debug, bench or gki" ;;
	esac
}
