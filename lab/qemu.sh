# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Boots a guest and runs one command in it. docs/testing.md lists the variables that shape it.

SPLAT='BUG:|WARNING:|Oops|UBSAN:|Kernel panic|rust_kernel: panicked|INFO: task|INFO: possible|rcu: INFO|cut here|suspected memory leaks|Call [Tt]race'

# The slab allocator dumps the stack when it cannot make a cache, and has no flag against that.
# shellcheck disable=SC2034 # for the suites that fail the allocations of a load
NO_CACHE='kmem_cache_create_args.rust_binder_page. failed with error'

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
	built=$(binderctl "$arch")
	cp "$built" "$tree/usr/bin/"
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

# watch_progress SCRATCH: stops QEMU once the command has been silent for TIMEOUT seconds. While the
# guest wants to run, only the time that the host gives it counts.
watch_progress() {
	local pid stat size used last_size=0 last_used=0 silent=0 second
	second=$(getconf CLK_TCK)
	until [[ -s $1/pid ]]; do sleep 1 && [[ -d $1 ]] || return; done
	pid=$(<"$1/pid")
	while sleep 1 && read -ra stat <"/proc/$pid/stat"; do
		size=$(stat -c %s "$1/output") used=$((stat[13] + stat[14]))
		if ((size != last_size)); then
			silent=0
		elif ((used - last_used < second)) && grep -q ') R ' "/proc/$pid"/task/*/stat; then
			silent=$((silent + used - last_used))
		else
			silent=$((silent + second))
		fi
		last_size=$size last_used=$used
		((silent < TIMEOUT * second)) || { touch "$1/timed-out" && kill "$pid"; }
	done
}

# boot KERNEL_DIR ARCH SCRATCH: the kernel logs to the first serial port, the command has the second.
boot() {
	local qemu append="panic=-1 loglevel=5 lab_driver=$DRIVER" port=stdio,signal=off watcher='' status=0
	if [[ $2 == arm64 ]]; then
		qemu=(qemu-system-aarch64 -M virt -cpu "max,pauth-impdef=on")
		append+=" console=ttyAMA0 lab_port=ttyAMA1"
	else
		local cpu=max,erms=off,fsrm=off
		[[ $ACCEL != kvm ]] || cpu=host
		# With five-level paging, KASAN takes an interrupt in identify_cpu() for a wild access.
		! configured "$1" KASAN || cpu+=,la57=off
		qemu=(qemu-system-x86_64 -cpu "$cpu")
		# A busy host drops ticks, which the kernel would take for a broken timer.
		append+=" console=ttyS0 lab_port=ttyS1 no_timer_check"
	fi
	if offers_takeover "$1"; then
		[[ $DRIVER == c ]] && append+=" binder.impl=c" || append+=" binder.impl=rust"
	fi
	# Should Debian build a driver in, the lab's own commands must still run.
	if [[ $KERNEL =~ ^(stock|previous|rt)$ && $DRIVER =~ ^(ours|none)$ && $(builtin_initcall "$1") ]]; then
		append+=" initcall_blacklist=$(builtin_initcall "$1")"
	fi
	if [[ $ICOUNT != 0 ]]; then
		qemu+=(-smp "$ICOUNT,sockets=1,cores=$ICOUNT" -icount "shift=0,sleep=off")
		append+=" tsc=reliable"
	else
		qemu+=(-smp "${CPUS:-2},sockets=${CPUS:-2}")
	fi
	if [[ $TIMEOUT != 0 ]]; then
		port=stdio,signal=on,logfile=$3/output
		watch_progress "$3" >/dev/null 2>&1 &
		watcher=$!
	fi
	# shellcheck disable=SC2086 # QEMU_ARGS is a list of words
	"${qemu[@]}" -accel "$ACCEL" -m "${MEMORY:-2G}" -nic none -pidfile "$3/pid" \
		-display none -monitor none -no-reboot -serial "file:$3/kernel.log" \
		-chardev "$port,id=command" -serial chardev:command \
		-kernel "$1/image" -initrd "$3/initramfs" -append "$append ${APPEND:-}" ${QEMU_ARGS:-} || status=$?
	[[ -z $watcher ]] || kill "$watcher" 2>/dev/null
	[[ ! -e $3/timed-out ]] || status=124
	return $status
}

# unprovoked KERNEL_LOG: prints it, less the head of the stack dump that follows a line of PROVOKED.
unprovoked() {
	awk -v provoked="${PROVOKED:-}" 'provoked != "" && $0 ~ provoked { last = NR + 5 }
		NR <= last && /Call [Tt]race/ { last = 0; next } { print }' "$1"
}

# judge KERNEL_LOG QEMU_STATUS: returns the command's status, unless something worse happened.
judge() {
	local status
	status=$(sed -n 's/.*lab: exit status \([0-9]*\).*/\1/p' "$1")
	unprovoked "$1" >"$1.unprovoked"
	! grep -aE -m 1 -B 3 -A 90 "$SPLAT" "$1.unprovoked" >&2 || die "the kernel log has a splat"
	[[ $status ]] && return "$status"
	tail -n 30 "$1" >&2
	(($2 != 124)) || die "the guest has printed nothing for $TIMEOUT s"
	die "the guest stopped before its command ended"
}

# The folder, the architecture and the options of the kernel that `guest` would boot.
guest_kernel() { kernel "${KERNEL:-stock}"; }
guest_arch() { kernel_arch "$(guest_kernel)"; }
guest_has() { configured "$(guest_kernel)" "$1"; }

run_guest() {
	: "${KERNEL:=stock}" "${DRIVER:=ours}" "${TIMEOUT:=900}" "${ICOUNT:=0}"
	local name=$KERNEL status=0 kernel_dir arch
	[[ $TIMEOUT =~ ^(0|[1-9][0-9]*)$ ]] || die "TIMEOUT must be a whole number of seconds"
	[[ $ICOUNT =~ ^[0-8]$ ]] || die "ICOUNT must be 0, or the number of CPUs to count instructions on, up to 8"
	case $DRIVER:$KERNEL in
	upstream:bench) name=upstream ;;
	ours:* | c:* | upstream:* | none:*) ;;
	*) die "there is no driver named '$DRIVER': choose ours, c, upstream or none" ;;
	esac
	kernel_dir=$(kernel "$name")
	arch=$(kernel_arch "$kernel_dir")
	[[ $DRIVER != c ]] || has_c_driver "$kernel_dir" || die "the kernel $KERNEL has no C driver"
	[[ $DRIVER != upstream ]] || configured "$kernel_dir" ANDROID_BINDER_IPC_RUST ||
		die "DRIVER=upstream needs a kernel that has it built in, such as KERNEL=upstream"
	need_qemu
	[[ $arch != arm64 ]] || need "QEMU for arm64" qemu-system-arm libc6:arm64
	ACCEL=$(accelerator "$kernel_dir")

	scratch=$(mktemp -d)
	trap 'rm -rf "$scratch"' EXIT
	fill_initramfs "$scratch/tree" "$kernel_dir" "$arch" "${1:-}"
	(cd "$scratch/tree" && find . | cpio --quiet -o -H newc) >"$scratch/initramfs"
	say "booting $KERNEL with DRIVER=$DRIVER ACCEL=$ACCEL"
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
