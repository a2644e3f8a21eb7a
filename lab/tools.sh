# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# binderctl, which is in every guest.

# Prints Debian's package of each crate that binderctl's Cargo.toml names.
binderctl_crates() {
	awk '
		/^\[/ { is_wanted = /dependencies\]/ }
		is_wanted && /^[a-z0-9_-]+ *=/ { gsub("_", "-", $1); print "librust-" $1 "-dev" }
	' /src/tools/binderctl/Cargo.toml | sort -u
}

# with_tools COMMAND...: runs COMMAND while /cache/tools/source is a copy of this checkout's crate.
#
# Checkouts share the built libraries, and so take turns. Cargo rebuilds by the times of files, so a
# file that differs from the last checkout's gets the present time, and the others keep theirs.
with_tools() {
	# shellcheck disable=SC2046 # a list of packages
	need "binderctl's libraries" cargo rust-clippy rustfmt rsync $(binderctl_crates)
	mkdir -p /cache/tools/{home,source}
	ln -sf /src/lab/cargo.toml /cache/tools/home/config.toml
	(
		flock 8
		rsync -rlpR --checksum --delete --delete-excluded --exclude={target,Cargo.lock} \
			/src/./{tools/binderctl,packaging/build-binderctl} /cache/tools/source
		CARGO_HOME=/cache/tools/home CARGO_TARGET_DIR=/cache/tools/target "$@"
	) 8>/cache/tools/lock
}

# tools_cargo ARGUMENT...: cargo in binderctl's crate, under with_tools. The target and the flags are
# those of packaging/build-binderctl, so that the program and its tests share their libraries.
tools_cargo() {
	CARGO_BUILD_TARGET=x86_64-unknown-linux-gnu RUSTFLAGS=-Ctarget-feature=+crt-static \
		env -C /cache/tools/source/tools/binderctl cargo "$@"
}

build_binderctl() {
	[[ $1 != arm64 ]] || need "the libraries for arm64" clang lld {libstd-rust-dev,libc6-dev,libgcc-14-dev}:arm64
	with_tools /cache/tools/source/packaging/build-binderctl "$PWD" "${1/amd64/x86_64}"
}

# binderctl ARCH: prints the path of the program. ARCH is amd64 or arm64.
binderctl() {
	local dir
	dir=/cache/tools/$1-$(contents /src/tools/binderctl/src |
		digest "$(cat /src/tools/binderctl/Cargo.toml /src/packaging/build-binderctl)")
	cached "$dir" "building binderctl for $1" "1 min" build_binderctl "$1"
	echo "$dir/bin/binderctl"
}
