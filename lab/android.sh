# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Programs on Android's own libbinder. lab/android/ has what it takes to build them on Debian.

# android PROGRAM...: prints a folder for each, to go in PROGRAMS. A program is servicemanager,
# service, dumpsys, one of libbinder's tests, or the full path of a folder of C++, which it is named after.
android() {
	local version base program dir own target
	need "what libbinder is built with" clang g++ make xz-utils aidl libgtest-dev libgmock-dev \
		android-lib{utils,base,cutils,log}-dev
	version=$(dpkg-query -Wf '${source:Version}' android-libutils-dev)
	base=/cache/android/$(contents /src/lab/android | digest "$version" "$(dpkg-query -W clang g++)")
	local make=(make -f /src/lab/android/Makefile -j"$(nproc)" SOURCE="$base/source" LIBRARY="$base/libbinder")

	cached "$base/source" "unpacking Android's libbinder" "10 s" reading_apt /src/lab/android/prepare "$version"
	cached "$base/libbinder" "building Android's libbinder" "30 s" "${make[@]}" libbinder.so
	for program; do
		dir=$base/$program own='' target=$program
		if [[ $program == /* ]]; then
			own=$program program=${program##*/} target=own-program
			dir=$base/$program-$(contents "$own" | digest)
		fi
		cached "$dir" "building $program" "10 s" "${make[@]}" OWN="$own" "$target"
		echo "$dir"
	done
}

# demo_programs [PROGRAM...]: the same, with servicemanager and all of lab/demo/.
# shellcheck disable=SC2120
demo_programs() {
	android servicemanager /src/lab/demo "$@"
	echo /src/lab/demo
}
