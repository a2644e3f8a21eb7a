# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
#
# What `make bench` and `make profile` share.

RESULTS=/work/bench
TRACED_OPERATIONS=256

bench_report() { /work/cargo/release/bench-report "$@"; }

build_benchmarks() {
	need "the symbol tools" llvm
	step "building the benchmarks" "20 s" \
		lab_cargo build --release -p binder-bench -p bench-plugin -p bench-report
	install -Dt $RESULTS/programs /work/cargo/release/binder-bench
}

# counting_guest DRIVER COMMAND
counting_guest() { KERNEL=bench ICOUNT=1 DRIVER=$1 PROGRAMS=$RESULTS/programs guest "$2"; }

# profile DRIVER ROW VIEW [ARGUMENT]: traces warm operations, and has bench-report show them.
profile() {
	local kernel_dir
	[[ $1 == ours || $1 == c ]] || die "only a module can be profiled: choose DRIVER=ours or c"
	kernel_dir=$(kernel bench)
	QEMU_ARGS="-plugin /work/cargo/release/libbench_plugin.so,out=$RESULTS/trace" counting_guest "$1" "
		binder-bench trace $2 $TRACED_OPERATIONS &&
			grep -F [ /proc/kallsyms && echo .text \$(cat /sys/module/*binder*/sections/.text)
	" >$RESULTS/module-symbols || die "the trace failed: $(cat $RESULTS/module-symbols)"
	cat "$kernel_dir/build/System.map" $RESULTS/module-symbols | llvm-cxxfilt >$RESULTS/symbols
	bench_report "$3" $RESULTS/trace $RESULTS/symbols $TRACED_OPERATIONS "${@:4}"
}
