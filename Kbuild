# SPDX-License-Identifier: GPL-2.0

ifdef KBUILD_EXTMOD
CONFIG_RUST_BINDER := m
endif

# Upstream's Rust driver has our name, and keeps it even when it is switched off.
module-name := rust_binder$(if $(filter y,$(CONFIG_ANDROID_BINDER_IPC_RUST)),_module)

obj-$(CONFIG_RUST_BINDER) += $(module-name).o
$(module-name)-y := crate.o sys/builtin.o sys/memory.o sys/params.o sys/pid.o \
	sys/placement.o sys/sched.o sys/shims.o sys/trace.o

driver-version := $(shell cat $(src)/VERSION)
ifeq ($(driver-version),)
$(error rust_binder: $(src)/VERSION is missing: copy it with the source)
endif
CFLAGS_sys/params.o += -DRUST_BINDER_VERSION='"$(driver-version)"'

# A call passes through many small functions, and past so many checks that LLVM takes its path for a
# cold one and inlines little. These options have it follow `#[inline]`, which saves 3% of a call.
rustflags-y += -Cllvm-args=-cold-callsite-rel-freq=0 -Cllvm-args=-inlinehint-threshold=1000

# The crate cannot be rust_binder.o, which is the name of the whole module.
$(obj)/crate.o: $(src)/rust_binder.rs $(obj)/sys/bindings_generated.rs \
		$(obj)/sys/layout_generated.rs FORCE
	+$(call if_changed_rule,rustc_o_rs)

include $(src)/sys/build.mk
