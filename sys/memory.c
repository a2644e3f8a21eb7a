// SPDX-License-Identifier: GPL-2.0
/*
 * What memory management offers only as macros or inlines, or differently in each version.
 */
#include <linux/list_lru.h>
#include <linux/memcontrol.h>
#include <linux/sched/mm.h>
#include <linux/sched/task.h>
#include <linux/sizes.h>
#include <linux/slab.h>
#include <linux/swap.h>

#include "memory.h"

struct rb_shim_lru {
	struct list_lru list;
	struct kmem_cache *tags;
};

/* A page's `private` points to this. Being charged puts it on the LRU of the page's cgroup. */
struct tag {
	struct list_head link;
	u64 owner[2];
	u32 number;
};

struct search {
	struct rb_shim_run *run;
	unsigned long steps;
};

#ifdef CONFIG_MEMCG
/* The first task never leaves the root cgroup, whose own symbol not every kernel exports. */
static struct mem_cgroup *root_cgroup(void)
{
	guard(rcu)();
	return mem_cgroup_from_task(&init_task);
}

static bool is_charging_another_cgroup(void)
{
	/* mem_cgroup_is_root() would need that symbol. */
	return current->active_memcg && current->active_memcg->css.parent;
}

/*
 * Others may charge a cgroup past each limit by 2 MiB, which is twice what libbinder maps, and by a
 * 64th of the limit, since a large cgroup has many receivers.
 */
static bool may_exceed_limit(struct mem_cgroup *memcg)
{
	struct page_counter *counter;

	for (counter = &memcg->memory; counter; counter = counter->parent) {
		unsigned long max = READ_ONCE(counter->max);

		if (page_counter_read(counter) >= max + max / 64 + SZ_2M / PAGE_SIZE)
			return false;
	}
	return true;
}

/* Returns NULL for the current task's own cgroup, which also pays for an mm that nobody is in. */
static struct mem_cgroup *get_other_cgroup(struct mm_struct *mm)
{
	struct mem_cgroup *memcg;

	if (!mm || !memcg_kmem_online())
		return NULL;
	guard(rcu)();
	memcg = mem_cgroup_from_task(rcu_dereference(mm->owner));
	if (!memcg || memcg == mem_cgroup_from_task(current))
		return NULL;
	return get_mem_cgroup_from_mm(mm);
}
#else
#define root_cgroup() NULL
#define is_charging_another_cgroup() false
#define may_exceed_limit(memcg) false
#define get_other_cgroup(mm) NULL
#endif

/* Userspace can cause any failure at will, so none is logged. */
gfp_t rb_shim_allocation_flags(void)
{
	if (!is_charging_another_cgroup())
		return GFP_KERNEL_ACCOUNT | __GFP_NOWARN;
	/* Neither reclaims, and only the first is charged past the limit. */
	if (may_exceed_limit(current->active_memcg))
		return GFP_ATOMIC | __GFP_ACCOUNT | __GFP_NOWARN;
	return GFP_NOWAIT | __GFP_ACCOUNT | __GFP_NOWARN;
}

struct mem_cgroup *rb_shim_begin_charging(struct mm_struct *mm)
{
	struct mem_cgroup *outer = set_active_memcg(get_other_cgroup(mm));

	/*
	 * The same flags steer the page allocator and the charge, so an allocation that must not
	 * reclaim from the cgroup cannot reclaim for the machine either. An uncharged one does that
	 * first, which also keeps the atomic one out of the reserves.
	 */
	if (is_charging_another_cgroup())
		free_page(__get_free_page(GFP_KERNEL | __GFP_NOWARN));
	return outer;
}

/* Nothing is charged to the root cgroup, and it counts no references. */
struct mem_cgroup *rb_shim_begin_uncharged(void)
{
	return set_active_memcg(root_cgroup());
}

void rb_shim_end_charging(struct mem_cgroup *outer)
{
	mem_cgroup_put(set_active_memcg(outer));
}

void *rb_shim_kvcalloc(size_t count, size_t size)
{
	return kvcalloc(count, size, rb_shim_allocation_flags());
}

/* Rust would take a direct call of memcpy() or memset() for its own, which must not race. */
void rb_shim_copy(u8 *to, const u8 *from, size_t length)
{
	memcpy(to, from, length);
}

void rb_shim_zero(u8 *bytes, size_t length)
{
	memset(bytes, 0, length);
}

struct shrinker *rb_shim_shrinker_new(const char *name)
{
	return shrinker_alloc(SHRINKER_MEMCG_AWARE | SHRINKER_NUMA_AWARE, "%s", name);
}

struct rb_shim_lru *rb_shim_lru_new(struct shrinker *shrinker)
{
	struct rb_shim_lru *lru = kzalloc(sizeof(*lru), GFP_KERNEL);

	if (!lru)
		return NULL;
	lru->tags = kmem_cache_create(KBUILD_MODNAME "_page", sizeof(struct tag), 0, 0, NULL);
	if (lru->tags && !list_lru_init_memcg(&lru->list, shrinker))
		return lru;
	kmem_cache_destroy(lru->tags);
	kfree(lru);
	return NULL;
}

void rb_shim_lru_free(struct rb_shim_lru *lru)
{
	list_lru_destroy(&lru->list);
	kmem_cache_destroy(lru->tags);
	kfree(lru);
}

unsigned long rb_shim_lru_count(struct rb_shim_lru *lru, struct shrink_control *control)
{
	return list_lru_shrink_count(&lru->list, control) ?: SHRINK_EMPTY;
}

static enum lru_status extend_run(struct list_head *link, struct list_lru_one *list,
#ifdef HAVE_LRU_WALK_LOCK
				  spinlock_t *lock,
#endif
				  void *data)
{
	struct tag *tag = container_of(link, struct tag, link);
	struct search *search = data;
	struct rb_shim_run *run = search->run;

	if (!run->count) {
		memcpy(run->owner, tag->owner, sizeof(run->owner));
		run->first = tag->number;
	} else if (tag->number != run->first + run->count ||
		   memcmp(run->owner, tag->owner, sizeof(run->owner))) {
		/* LRU_STOP wants the lock dropped in some versions, and kept in others. */
		search->steps = 0;
		return LRU_SKIP;
	}
	run->count++;
	return LRU_ROTATE;
}

/* Moves the oldest run, which has from 0 to nr_to_scan pages, to the end of the list. */
void rb_shim_lru_next_run(struct rb_shim_lru *lru, struct shrink_control *control,
			  struct rb_shim_run *run)
{
	struct search search = { .run = run, .steps = control->nr_to_scan };

	*run = (struct rb_shim_run){};
	list_lru_walk_one(&lru->list, control->nid, control->memcg, extend_run, &search,
			  &search.steps);
}

void rb_shim_count_reclaimed(unsigned long pages)
{
	mm_account_reclaimed_pages(pages);
}

static struct tag *tag_of(void *page)
{
	return (struct tag *)page_private(virt_to_page(page));
}

/* Returns the address of a page of zeroes, which is on the LRU. */
void *rb_shim_alloc_page(struct rb_shim_lru *lru, u64 owner_0, u64 owner_1, u32 number)
{
	gfp_t flags = rb_shim_allocation_flags();
	struct tag *tag = kmem_cache_alloc_lru(lru->tags, &lru->list, flags);
	struct page *page = tag ? alloc_page(flags | __GFP_ZERO) : NULL;

	if (!page) {
		if (tag)
			kmem_cache_free(lru->tags, tag);
		return NULL;
	}
	*tag = (struct tag){ LIST_HEAD_INIT(tag->link), { owner_0, owner_1 }, number };
	set_page_private(page, (unsigned long)tag);
	list_lru_add_obj(&lru->list, &tag->link);
	return page_address(page);
}

/* Whoever else has pinned the page has a reference of their own. */
void rb_shim_free_page(struct rb_shim_lru *lru, void *page)
{
	rb_shim_lru_del(lru, page);
	kmem_cache_free(lru->tags, tag_of(page));
	set_page_private(virt_to_page(page), 0);
	free_page((unsigned long)page);
}

void rb_shim_lru_add(struct rb_shim_lru *lru, void *page)
{
	list_lru_add_obj(&lru->list, &tag_of(page)->link);
}

void rb_shim_lru_del(struct rb_shim_lru *lru, void *page)
{
	list_lru_del_obj(&lru->list, &tag_of(page)->link);
}

int rb_shim_insert_page(struct vm_area_struct *vma, unsigned long address, void *page)
{
	return vm_insert_page(vma, address, virt_to_page(page));
}
