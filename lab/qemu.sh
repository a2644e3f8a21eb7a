# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Boots a guest and runs one command in it. docs/testing.md lists the variables that shape it.

SPLAT='BUG:|WARNING:|Oops|UBSAN:|Kernel panic|rust_kernel: panicked|INFO: task|INFO: possible|rcu: INFO|cut here|suspected memory leaks|Call [Tt]race'

# copy_libraries TREE: adds the shared libraries that the programs in TREE need.
copy_libraries() {
	local tree=$1
	{ find "$tree" -type f -perm /111 -exec ldd {} + 2>/dev/null || true; } |
		awk -v tree="$tree" '/^\t/ { path = $2 == "=>" ? $3 : $1 }
			path ~ /^\// && index(path, tree) != 1 { print path }' |
		sort -u | xargs -r cp --parents --dereference --update=none -t "$tree"
}

# fill_initramfs TREE KERNEL_DIR ARCH COMMAND
fill_initramfs() {
	local tree=$1 kernel_dir=$2 arch=$3 busybox=/usr/bin/busybox built folder
	mkdir -p "$tree"/{usr/{bin,sbin,lib,lib64},dev,proc,sys,tmp,run,etc,modules,with}
	ln -s usr/{bin,sbin,lib,lib64} "$tree"
	if [[ $arch == arm64 ]]; then
		cached /cache/busybox-arm64 "fetching busybox for arm64" "10 s" unpack . busybox-static:arm64
		busybox=/cache/busybox-arm64$busybox
	fi
	cp "$busybox" /src/lab/check.sh "$tree/usr/bin/"
	cp /src/lab/init "$tree/"
	printf '%s\n' "$4" >"$tree/command"

	[[ ! -e $kernel_dir/binder_linux.ko ]] || cp "$kernel_dir/binder_linux.ko" "$tree/modules/"
	if [[ $DRIVER == ours || $DRIVER == none ]]; then
		built=${MODULE:-$(module "$kernel_dir")}
		llvm-strip --strip-debug -o "$tree/modules/rust_binder.ko" "$built"
	fi
	for folder in ${PROGRAMS:-}; do
		cp -rL "$folder/." "$tree/with/"
	done
	copy_libraries "$tree"
	[[ -z ${OVERLAY:-} ]] || tar -C "$OVERLAY" -c . | tar -C "$tree" -x --keep-directory-symlink
}

# boot KERNEL_DIR ARCH SCRATCH: the kernel logs to the first serial port, the command has the second.
boot() {
	local qemu append="panic=-1 loglevel=5 lab_driver=$DRIVER" port=stdio,signal=on
	if [[ $2 == arm64 ]]; then
		qemu=(qemu-system-aarch64 -M virt -cpu "max,pauth-impdef=on")
		append+=" console=ttyAMA0 lab_port=ttyAMA1"
	else
		local cpu=max,erms=off,fsrm=off
		# With five-level paging, KASAN takes an interrupt in identify_cpu() for a wild access.
		[[ $KERNEL != debug ]] || cpu+=,la57=off append+=" acpi=off"
		qemu=(qemu-system-x86_64 -cpu "$cpu")
		append+=" console=ttyS0 lab_port=ttyS1"
	fi
	if [[ ${ICOUNT:-0} == 1 ]]; then
		qemu+=(-smp 1 -icount "shift=0,sleep=off")
		append+=" tsc=reliable"
	else
		qemu+=(-smp "${CPUS:-2},sockets=${CPUS:-2}")
	fi
	[[ $TIMEOUT != 0 ]] || port=stdio,signal=off
	# shellcheck disable=SC2086 # QEMU_ARGS is a list of words
	timeout --foreground "$TIMEOUT" "${qemu[@]}" -accel tcg -m "${MEMORY:-2G}" -nic none \
		-display none -monitor none -no-reboot -serial "file:$3/kernel.log" \
		-chardev "$port,id=command" -serial chardev:command \
		-kernel "$1/image" -initrd "$3/initramfs" -append "$append ${APPEND:-}" ${QEMU_ARGS:-}
}

# judge KERNEL_LOG QEMU_STATUS: returns the command's status, unless something worse happened.
judge() {
	local status
	status=$(sed -n 's/.*lab: exit status \([0-9]*\).*/\1/p' "$1")
	if grep -aqE "$SPLAT" "$1"; then
		grep -aE -m 1 -B 3 -A 90 "$SPLAT" "$1" >&2
		die "the kernel log has a splat"
	fi
	[[ $status ]] && return "$status"
	tail -n 30 "$1" >&2
	(($2 != 124)) || die "the guest was still running after $TIMEOUT s"
	die "the guest stopped before its command ended"
}

run_guest() {
	: "${KERNEL:=stock}" "${DRIVER:=ours}" "${TIMEOUT:=900}"
	local name=$KERNEL arch=amd64 status=0 kernel_dir
	case $DRIVER:$KERNEL in
	c:gki) die "the gki kernel has no C driver" ;;
	ours:* | c:* | none:*) ;;
	upstream:bench) name=upstream ;;
	upstream:*) die "DRIVER=upstream needs KERNEL=bench" ;;
	*) die "there is no driver named '$DRIVER': choose ours, c, upstream or none" ;;
	esac
	kernel_dir=$(kernel "$name")
	need QEMU qemu-system-x86 busybox-static cpio
	if [[ $name == gki ]]; then
		arch=arm64
		need "QEMU for arm64" qemu-system-arm libc6:arm64
	fi

	scratch=$(mktemp -d)
	trap 'rm -rf "$scratch"' EXIT
	fill_initramfs "$scratch/tree" "$kernel_dir" "$arch" "${1:-}"
	(cd "$scratch/tree" && find . | cpio --quiet -o -H newc) >"$scratch/initramfs"
	say "booting $KERNEL with DRIVER=$DRIVER"
	if [[ ${1:-} ]]; then
		boot "$kernel_dir" "$arch" "$scratch" </dev/null || status=$?
	else
		TIMEOUT=0 boot "$kernel_dir" "$arch" "$scratch" || status=$?
	fi
	cp "$scratch/kernel.log" /work/kernel.log
	judge "$scratch/kernel.log" "$status"
}

# guest [COMMAND]: without a command, a shell.
guest() { (run_guest "$@"); }
