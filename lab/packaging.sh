# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Builds the project's own Debian packages, each in a copy of the checkout.

# copy_checkout FOLDER: makes FOLDER what a fresh clone would be, without the history.
copy_checkout() {
	need rsync rsync
	rm -rf "$1"
	mkdir -p "$1"
	rsync -rlp --filter=':- .gitignore' --exclude=/.git /src/ "$1"
}

# build_deb FOLDER all|any: builds the DKMS package or binderctl's, which is left in FOLDER.
build_deb() {
	rm -rf "$1"
	copy_checkout "$1/source"
	cp -r "$1/source/packaging/debian" "$1/source/"
	env -C "$1/source" dpkg-buildpackage --build="$2" --no-sign
}

need_debhelper() { need "Debian's packaging tools" build-essential debhelper dh-dkms; }

# Prints the path of the DKMS package.
dkms_package() {
	need_debhelper
	step "building the DKMS package" "10 s" build_deb /work/deb-dkms all
	echo /work/deb-dkms/rust-binder-dkms_*.deb
}

# Prints the path of binderctl's package.
binderctl_package() {
	need_debhelper
	step "building binderctl's package" "1 min" with_tools build_deb /work/deb-binderctl any
	echo /work/deb-binderctl/binderctl_*.deb
}

# has_header FOLDER: a program that uses the call time-out compiles, with FOLDER as an include path.
has_header() {
	cmp /src/include/uapi/linux/android/binder_timeout.h "$1/linux/android/binder_timeout.h"
	cc -Wall -Werror -fsyntax-only -I "$1" -x c - <<-END
		#include <linux/android/binder.h>
		#include <linux/android/binder_timeout.h>
		const unsigned long commands[] = { BINDER_VERSION, BINDER_SET_CALL_TIMEOUT };
	END
}
