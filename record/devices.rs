// SPDX-License-Identifier: GPL-2.0

//! What has happened on each device, for `devices`. `docs/debugging.md` has the format.
//!
//! The counters belong to the device and not to its processes, so they never go back.

use core::fmt::{self, Write};

use super::cause::Cause;
use crate::{
    defs::names::ShortName,
    sys::{
        heap::{self, RBTree, RBTreeNode},
        percpu::Counters,
        prelude::*,
        sync::{new_spinlock, SpinLock},
    },
};

/// The counter of each [`Cause`] has that one's number, and these two come after them.
const CALLS: usize = Cause::NAMES.len();
const SLOW_CALLS: usize = CALLS + 1;

pub(crate) struct DeviceStats {
    context: ShortName<32>,
    mount: u32,
    counters: Counters<{ SLOW_CALLS + 1 }>,
}

/// The devices that a directory of logs shows, in the order in which they were made.
#[pin_data]
pub(crate) struct DeviceList {
    #[pin]
    devices: SpinLock<RBTree<u64, Arc<DeviceStats>>>,
}

/// A device stays in a [`DeviceList`] for as long as this lives.
pub(crate) struct Listed {
    list: Arc<DeviceList>,
    serial: u64,
}

impl DeviceStats {
    pub(crate) fn new(context: ShortName<32>, mount: u32) -> Result<Arc<Self>> {
        let counters = Counters::new()?;
        Ok(Arc::new(
            Self {
                context,
                mount,
                counters,
            },
            heap::flags(),
        )?)
    }

    pub(crate) fn count_call(&self) {
        self.counters.inc(CALLS);
    }

    pub(crate) fn count_slow_call(&self) {
        self.counters.inc(SLOW_CALLS);
    }

    pub(crate) fn count_failure(&self, cause: Cause) {
        self.counters.inc(cause as usize);
    }
}

impl DeviceList {
    pub(super) fn new() -> Result<Arc<Self>> {
        let list = pin_init!(Self {
            devices <- new_spinlock!(RBTree::new(), "binder::devices"),
        });
        Arc::pin_init(list, heap::flags())
    }

    /// Returns the first device whose serial is at least `serial`, with that serial.
    pub(crate) fn lower_bound(&self, serial: u64) -> Option<(u64, Arc<DeviceStats>)> {
        let devices = &mut *self.devices.lock();
        let cursor = devices.cursor_lower_bound(&serial)?;
        let (&serial, stats) = cursor.current();
        Some((serial, stats.clone()))
    }
}

impl Listed {
    /// No other device may have the same `serial`.
    pub(crate) fn new(
        list: &Arc<DeviceList>,
        serial: u64,
        stats: &Arc<DeviceStats>,
    ) -> Result<Self> {
        let node = RBTreeNode::new(serial, stats.clone(), heap::flags())?;
        list.devices.lock().insert(node);
        Ok(Self {
            list: list.clone(),
            serial,
        })
    }
}

impl Drop for Listed {
    fn drop(&mut self) {
        // The node is freed after the unlock.
        let node = self.list.devices.lock().remove_node(&self.serial);
        drop(node);
    }
}

/// Prints a line of `devices`.
impl fmt::Display for DeviceStats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            context,
            mount,
            counters,
        } = self;
        write!(
            f,
            "context={context} mount={mount} calls={}",
            counters.sum(CALLS)
        )?;
        write!(f, " slow_calls={}", counters.sum(SLOW_CALLS))?;
        for (index, cause) in Cause::NAMES.iter().enumerate() {
            f.write_str(" failed_")?;
            // A key has underscores where a value has hyphens.
            for symbol in cause.chars() {
                f.write_char(if symbol == '-' { '_' } else { symbol })?;
            }
            write!(f, "={}", counters.sum(index))?;
        }
        Ok(())
    }
}
