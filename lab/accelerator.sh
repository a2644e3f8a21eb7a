# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# Chooses between KVM and QEMU's own emulation, which it calls TCG.

KVM_ANSWERS=/cache/kvm

need_qemu() { need QEMU qemu-system-x86 busybox-static cpio; }

has_kvm_device() { [[ -r /dev/kvm && -w /dev/kvm ]]; }

# boots_under ACCEL KERNEL_DIR SECONDS: whether the kernel gets as far as running a program in time.
boots_under() {
	local tree cpu=max
	[[ $1 != kvm ]] || cpu=host
	tree=$(mktemp -d)
	cp /usr/bin/busybox "$tree"
	printf '%s\n' '#!/busybox sh' 'echo "lab: booted"' '/busybox stty -echo' '/busybox reboot -f' >"$tree/init"
	chmod +x "$tree/init"
	printf '%s\n' busybox init | cpio --quiet -D "$tree" -o -H newc >"$tree/initramfs"
	timeout -s KILL "$3" qemu-system-x86_64 -accel "$1" -cpu $cpu -smp 2 -m 1G -nic none -display none \
		-monitor none -no-reboot -serial "file:$tree/log" -kernel "$2/image" -initrd "$tree/initramfs" \
		-append "console=ttyS0 panic=-1 quiet no_timer_check" </dev/null >&2 || true
	grep -qs "lab: booted" "$tree/log" && rm -r "$tree" && return
	rm -r "$tree"
	return 1
}

probe_kvm() { if boots_under kvm "$1" 15; then touch works; fi; }

# kvm_works KERNEL_DIR: some virtual machines have a /dev/kvm that opens and cannot run an ordinary
# kernel, so only a boot tells. The answer is kept until the host is booted again.
kvm_works() {
	local dir
	has_kvm_device || return
	need_qemu
	dir=$KVM_ANSWERS/$(digest "$1" "$(dpkg-query -W qemu-system-x86)" </proc/sys/kernel/random/boot_id)
	cached "$dir" "trying KVM" "15 s" probe_kvm "$1"
	[[ -e $dir/works ]]
}

# accelerator KERNEL_DIR: prints kvm or tcg, for a guest of that kernel under ACCEL and ICOUNT.
accelerator() {
	local obstacle=
	[[ ${ACCEL:-} =~ ^(kvm|tcg|)$ ]] || die "ACCEL must be kvm or tcg"
	if [[ ${ACCEL:-} == tcg ]]; then
		obstacle="emulation was asked for"
	elif [[ ${ICOUNT:-0} != 0 ]]; then
		obstacle="only emulation can count instructions"
	elif [[ $(kernel_arch "$1") != amd64 ]]; then
		obstacle="the kernel is not for x86-64"
	elif ! kvm_works "$1"; then
		obstacle="no guest boots under KVM on this machine"
	fi
	[[ -z $obstacle || ${ACCEL:-} != kvm ]] || die "ACCEL=kvm cannot be used: $obstacle"
	if [[ $obstacle ]]; then echo tcg; else echo kvm; fi
}
