// SPDX-License-Identifier: GPL-2.0

//! The cases, one module a topic.

use binder_client::runner::Test;

mod binderfs;
mod buffers;
mod bystanders;
mod calls;
mod compat;
mod counts;
mod deaths;
mod deferred;
mod devices;
mod exits;
mod failures;
mod fds;
mod freeze_notifications;
mod freezing;
mod identity;
mod idle;
mod ioctls;
mod kernel_log;
mod local_logs;
mod logs;
mod loopers;
mod malformed;
mod mapping;
mod new_nodes;
mod oneway;
mod oneway_share;
mod priority;
mod references;
mod reports;
mod scatter_gather;
mod shrinker;
mod slow_calls;
mod stream;
mod timeouts;
mod tracepoints;
mod urgent;
mod waits;
mod waking;

pub fn all() -> impl Iterator<Item = Test> {
    let topics = [
        ioctls::tests,
        stream::tests,
        calls::tests,
        oneway::tests,
        deferred::tests,
        loopers::tests,
        waking::tests,
        references::tests,
        new_nodes::tests,
        deaths::tests,
        exits::tests,
        counts::tests,
        fds::tests,
        scatter_gather::tests,
        malformed::tests,
        buffers::tests,
        mapping::tests,
        shrinker::tests,
        freezing::tests,
        freeze_notifications::tests,
        bystanders::tests,
        identity::tests,
        priority::tests,
        urgent::tests,
        timeouts::tests,
        binderfs::tests,
        compat::tests,
        logs::tests,
        local_logs::tests,
        waits::tests,
        failures::tests,
        slow_calls::tests,
        devices::tests,
        kernel_log::tests,
        reports::tests,
        tracepoints::tests,
        idle::tests,
        oneway_share::tests,
    ];
    topics.into_iter().flat_map(|tests| tests())
}
