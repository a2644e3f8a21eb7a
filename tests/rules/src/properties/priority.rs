// SPDX-License-Identifier: GPL-2.0

//! The choice of a priority, against Android's rules in terms of nice values and real-time levels.

use crate::defs::{
    priority::{OwnPriority, Priority, Rlimits},
    NodeFlags,
};

const NORMAL: u8 = 0;
const FIFO: u8 = 1;
const ROUND_ROBIN: u8 = 2;
const BATCH: u8 = 3;
const IDLE: u8 = 5;
const INHERIT_RT: u32 = 0x800;

/// A policy, and a nice value or a real-time level.
type Plain = (u8, i32);

fn is_real_time((policy, _): Plain) -> bool {
    policy == FIFO || policy == ROUND_ROBIN
}

fn urgency(priority: Plain) -> (bool, i32) {
    (is_real_time(priority), if is_real_time(priority) { priority.1 } else { -priority.1 })
}

fn every_priority() -> impl Iterator<Item = Plain> {
    let fair = (-20..=19).flat_map(|nice| [(NORMAL, nice), (BATCH, nice)]);
    fair.chain((1..=99).flat_map(|level| [(FIFO, level), (ROUND_ROBIN, level)]))
}

fn typed((policy, level): Plain) -> Priority {
    Priority::new(policy, level as i8)
}

fn plain(priority: Priority) -> Plain {
    (priority.policy(), priority.level())
}

#[test]
fn prios_are_the_schedulers() {
    for priority @ (policy, level) in every_priority() {
        let prio = if is_real_time(priority) { 99 - level } else { 120 + level };
        assert_eq!(typed(priority).to_string(), format!("{policy}:{prio}"));
        assert_eq!(plain(typed(priority)), priority);
    }
    // SCHED_IDLE is 5, SCHED_DEADLINE 6 and SCHED_EXT 7.
    let policies = |suits: fn(Priority) -> bool| {
        Vec::from_iter((0..8).filter(|&policy| suits(typed((policy, 1)))))
    };
    assert_eq!(policies(|priority| priority.inheritable().is_some()), [0, 1, 2, 3]);
    assert_eq!(policies(Priority::is_restorable), [0, 1, 2, 3, 5]);
    for (policy, prio) in [(NORMAL, 99), (FIFO, 100)] {
        assert!(
            !Priority::from_prio(policy, prio).is_restorable(),
            "{policy}:{prio} is half of each"
        );
    }
}

#[test]
fn every_caller_meets_every_minimum_priority() {
    // The bit 0x100 is not about priority, and must make no difference.
    for flags in 0..0x1000u32 {
        let (policy, level) = (((flags & 0x600) >> 9) as u8, i32::from(flags as u8 as i8));
        let minimum = (
            policy,
            if is_real_time((policy, 0)) { level.clamp(1, 99) } else { level.clamp(-20, 19) },
        );
        for caller in every_priority() {
            let start =
                if is_real_time(caller) && flags & INHERIT_RT == 0 { (NORMAL, 0) } else { caller };
            let minimum_wins = (urgency(minimum), policy == FIFO) > (urgency(start), false);
            let chosen = plain(typed(caller).for_call_to(NodeFlags::new(flags)));
            assert_eq!(
                chosen,
                if minimum_wins { minimum } else { start },
                "{caller:?} to {flags:#x}"
            );
        }
    }
}

#[test]
fn limits_allow_the_most_urgent_priority_that_a_thread_could_give_itself() {
    for real_time in [0, 1, 50, 99, 100, 1 << 32, u64::MAX] {
        for nice in [0, 1, 19, 20, 21, 40, 41, 1 << 32, u64::MAX] {
            let is_allowed = |&priority: &Plain| match is_real_time(priority) {
                true => priority.1 as u64 <= real_time,
                false => (20 - priority.1) as u64 <= nice,
            };
            let allowed: Vec<_> = every_priority().filter(is_allowed).collect();
            for wanted in every_priority() {
                let falls_back = is_real_time(wanted) && real_time == 0;
                let policy = if falls_back { NORMAL } else { wanted.0 };
                let suits = |it: &Plain| it.0 == policy && urgency(*it) <= urgency(wanted);
                let best = allowed.iter().copied().filter(suits).max_by_key(|&it| urgency(it));
                let limits = Rlimits { real_time, nice };
                let capped = typed(wanted).capped(Priority::default(), limits).map(plain);
                assert_eq!(capped, best, "{wanted:?} within {real_time} and {nice}");
            }
        }
    }
}

fn every_own_priority() -> impl Iterator<Item = Plain> {
    every_priority().chain((-20..=19).map(|nice| (IDLE, nice)))
}

/// Whether `sched_setattr` takes an unprivileged thread from one to the other, by sched(7). A
/// real-time thread counts as having the lowest nice value, since any is a step down for it.
fn may_change(from: Plain, to: Plain, limits: Rlimits) -> bool {
    let nice = if is_real_time(from) { -20 } else { from.1 };
    if from.0 == IDLE && to.0 != IDLE {
        let way_out = (20 - limits.nice.min(40) as i32).max(nice);
        let is_open = limits.nice != 0;
        return is_open && may_change((NORMAL, way_out), to, limits);
    }
    if is_real_time(to) {
        let level = if is_real_time(from) { from.1 } else { 0 };
        return (to.0 == from.0 || limits.real_time != 0)
            && (to.1 <= level || to.1 as u64 <= limits.real_time);
    }
    to.1 >= nice || (20 - to.1) as u64 <= limits.nice
}

#[test]
fn no_thread_gets_what_it_could_not_give_itself() {
    for (real_time, nice) in [0, 1, 50].into_iter().flat_map(|a| [0, 1, 25, 40].map(|b| (a, b))) {
        let limits = Rlimits { real_time, nice };
        for (own, wanted) in
            every_own_priority().flat_map(|a| every_own_priority().map(move |b| (a, b)))
        {
            let case = || format!("{own:?} to {wanted:?} within {real_time} and {nice}");
            let inherited = typed(wanted).capped(typed(own), limits).map_or(own, plain);
            assert!(may_change(own, inherited, limits), "{} inherits {inherited:?}", case());

            let back = plain(typed(wanted).approached_from(typed(own), limits));
            assert!(may_change(own, back, limits), "{} goes to {back:?}", case());
            if own.0 == wanted.0 && may_change(own, wanted, limits) {
                assert_eq!(back, wanted, "{}", case());
            }
            if back != wanted && own.0 != IDLE {
                assert!(urgency(back) >= urgency(own), "{} loses by it: {back:?}", case());
            }
        }
    }
}

#[test]
fn only_what_others_change_becomes_a_threads_own() {
    const NICE: i8 = 7;
    let nice_at = |it: Plain, hidden| if is_real_time(it) { hidden } else { it.1 as i8 };
    for (first, inherited) in
        every_own_priority().flat_map(|a| every_priority().map(move |b| (a, b)))
    {
        let (mut own, hidden) = (OwnPriority::default(), nice_at(first, NICE));
        own.update(Priority::default(), typed(first), hidden);
        own.update(typed(inherited), typed(inherited), nice_at(inherited, hidden));
        assert_eq!((plain(own.priority), own.nice_at(own.priority)), (first, hidden));

        // A renice leaves the policy alone, and so the level of a real-time one.
        let reniced = |it: Plain| if is_real_time(it) { it } else { (it.0, 19) };
        if nice_at(inherited, hidden) != 19 {
            own.update(typed(inherited), typed(reniced(inherited)), 19);
            assert_eq!((plain(own.priority), own.nice_at(own.priority)), (reniced(first), 19));
            own.update(typed(reniced(inherited)), typed((IDLE, 19)), 19);
            assert_eq!(plain(own.priority), (IDLE, 19));
        }
    }
}
