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
	install -Dt $RESULTS/programs /work/cargo/release/binder-bench /src/tests/bench/guest/*
}

# counting_guest KERNEL CPUS DRIVER COMMAND
counting_guest() { KERNEL=$1 ICOUNT=$2 ACCEL=tcg DRIVER=$3 PROGRAMS=$RESULTS/programs guest "$4"; }

# profile DRIVER ARGUMENTS VIEW [ARGUMENT]: traces binder-bench, and has bench-report show the trace.
profile() {
	local kernel_dir traces=$RESULTS/traces-$1
	[[ $1 == ours || $1 == c ]] || die "only a module can be profiled: choose DRIVER=ours or c"
	kernel_dir=$(kernel bench)
	rm -rf "$traces"
	mkdir "$traces"
	QEMU_ARGS="-plugin /work/cargo/release/libbench_plugin.so,out=$traces" counting_guest bench "${CPUS:-1}" "$1" "
		binder-bench $2 $TRACED_OPERATIONS &&
			grep -F [ /proc/kallsyms && echo .text \$(cat /sys/module/*binder*/sections/.text)
	" >"$traces/output" || die "the trace failed: $(cat "$traces/output")"
	cat "$kernel_dir/build/System.map" "$traces/output" | llvm-cxxfilt >"$traces/symbols"
	bench_report "$3" "$traces" $TRACED_OPERATIONS "${@:4}"
}
