/* SPDX-License-Identifier: GPL-2.0 */
/*
 * What sys::memcg, sys::heap, sys::pages and sys::shrinker need of memory management.
 */
#ifndef RUST_BINDER_MEMORY_H
#define RUST_BINDER_MEMORY_H

#include <linux/mm.h>
#include <linux/shrinker.h>

/* A run is some pages of one owner, with consecutive numbers. */
struct rb_shim_run {
	u64 owner[2];
	u32 first;
	u32 count;
};

struct rb_shim_lru;

gfp_t rb_shim_allocation_flags(void);
struct mem_cgroup *rb_shim_begin_charging(struct mm_struct *mm);
struct mem_cgroup *rb_shim_begin_uncharged(void);
void rb_shim_end_charging(struct mem_cgroup *outer);
void *rb_shim_kvcalloc(size_t count, size_t size);
void rb_shim_copy(u8 *to, const u8 *from, size_t length);
void rb_shim_zero(u8 *bytes, size_t length);

struct shrinker *rb_shim_shrinker_new(const char *name);
struct rb_shim_lru *rb_shim_lru_new(struct shrinker *shrinker);
void rb_shim_lru_free(struct rb_shim_lru *lru);
unsigned long rb_shim_lru_count(struct rb_shim_lru *lru, struct shrink_control *control);
void rb_shim_lru_next_run(struct rb_shim_lru *lru, struct shrink_control *control,
			  struct rb_shim_run *run);
void rb_shim_count_reclaimed(unsigned long pages);

void *rb_shim_alloc_page(struct rb_shim_lru *lru, u64 owner_0, u64 owner_1, u32 number);
void rb_shim_free_page(struct rb_shim_lru *lru, void *page);
void rb_shim_lru_add(struct rb_shim_lru *lru, void *page);
void rb_shim_lru_del(struct rb_shim_lru *lru, void *page);
int rb_shim_insert_page(struct vm_area_struct *vma, unsigned long address, void *page);

#endif
