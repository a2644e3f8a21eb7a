# SPDX-License-Identifier: GPL-2.0
#
# What this kernel offers, and the bindings that the `kernel` crate lacks.

# Where an in-tree build has not linked the kernel yet, its source says what it will export.
ifdef KBUILD_EXTMOD
is-exported = $(shell grep -qsw $(1) $(objtree)/Module.symvers $(KBUILD_EXTRA_SYMBOLS) && echo y)
else
is-exported = $(shell grep -qsE '^EXPORT_SYMBOL\w*.$(1)\b' $(srctree)/$(2) && echo y)
endif

# Distributions ship the `kernel` crate without its source, but its metadata has every name.
# Without -z, the grep of Android's build stops at each 0.
crate-has = $(shell grep -qszF $(1) $(objtree)/rust/libkernel.rmeta && echo y)
header-has = $(shell grep -qsw '$(1)' $(srctree)/include/linux/$(2) && echo y)

RUST_BINDER_LSM_HOOKS ?= $(call is-exported,security_binder_transaction,security/security.c)

feature-$(RUST_BINDER_LSM_HOOKS) += HAVE_LSM_HOOKS
feature-$(call is-exported,binder_try_unload_builtin,drivers/android/*.c) += HAVE_TRY_UNLOAD_BUILTIN
feature-$(call is-exported,unload_binder,drivers/android/*.c) += HAVE_UNLOAD_BINDER
feature-$(call is-exported,binder_remove_trace_events,drivers/android/*.c) += HAVE_REMOVE_TRACE_EVENTS
feature-$(call is-exported,d_make_persistent,fs/dcache.c) += HAVE_PERSISTENT_DENTRIES
feature-$(call is-exported,simple_start_creating,fs/libfs.c) += HAVE_START_CREATING
feature-$(call is-exported,sort_r_nonatomic,lib/sort.c) += HAVE_NONATOMIC_SORT
feature-$(call header-has,__parent,kernfs.h) += HAVE_RCU_KERNFS_PARENT
feature-$(call header-has,spinlock_t .lock,list_lru.h) += HAVE_LRU_WALK_LOCK
feature-$(call header-has,lsm_context,security.h) += HAVE_LSM_CONTEXT
feature-$(call crate-has,assert_is_held) += HAVE_ASSERT_IS_HELD
feature-$(call crate-has,VmaNew) += HAVE_VMA_NAMES
feature-$(call crate-has,sync/aref.rs) += HAVE_SYNC_AREF

# Linux 7.4 has only the Rust driver, and names it `binder`.
feature-$(call test-ge,$(shell expr $(VERSION) \* 1000 + $(PATCHLEVEL)),7004) += BUILTIN_IS_RUST_ONLY

# Where the scheduler's private header is there, it has the last word on the flag: see placement.c.
sched-header := $(wildcard $(srctree)/kernel/sched/sched.h)
ifneq ($(sched-header),)
wf-current-cpu := $(shell sed -nE 's/^.define\s+WF_CURRENT_CPU\s+(0x\w+)\b.*/\1/p' $(sched-header))
CFLAGS_sys/placement.o += -DWF_CURRENT_CPU=$(or $(wf-current-cpu),0)
endif

ccflags-y += -I$(src)/sys $(addprefix -D,$(feature-y))
rustflags-y += $(addprefix --cfg ,$(feature-y))

# The `owner` of a constant table of operations is the address of a static, which is stable in 1.83.
ifeq ($(call test-lt,$(CONFIG_RUSTC_VERSION),108300),y)
$(obj)/crate.o: rust_common_cmd += -Zcrate-attr='feature(const_refs_to_static)' \
	-Zallow-features=$(rust_allowed_features),const_refs_to_static
endif

export RUST_BINDER_BINDINGS := $(abspath $(obj)/sys/bindings_generated.rs)

# libclang knows few of GCC's flags, so it gets only those that shape declarations.
bindgen-c-flags = -Wp,-MMD,$(depfile) $(NOSTDINC_FLAGS) $(LINUXINCLUDE) \
	-include $(srctree)/include/linux/compiler_types.h \
	$(filter -D% -std=% -fms-% -fshort-% -funsigned-char -m%-endian,$(c_flags)) \
	--target=$(shell $(CC) $(CLANG_FLAGS) -dumpmachine) -w -D__BINDGEN__

quiet_cmd_bindgen = BINDGEN $@
      cmd_bindgen = $(BINDGEN) $< $(shell grep -Ev '^\#|^$$' $(src)/sys/bindgen_parameters) \
		-o $@ -- $(bindgen-c-flags)

$(obj)/sys/bindings_generated.rs: $(src)/sys/shims.h $(src)/sys/bindgen_parameters FORCE
	$(call if_changed_dep,bindgen)

# As for the kernel's asm-offsets.h, the C compiler leaves its numbers in an assembly file.
export RUST_BINDER_LAYOUT := $(abspath $(obj)/sys/layout_generated.rs)

quiet_cmd_layout = GEN     $@
      cmd_layout = sed -nE 's/^\s*\.ascii\s+"->(.*)".*/\1/p' $< | tr -d '$$$(pound)' >$@; test -s $@

$(obj)/sys/layout_generated.rs: $(obj)/sys/layout.s FORCE
	$(call if_changed,layout)

targets += sys/bindings_generated.rs sys/layout.s sys/layout_generated.rs
