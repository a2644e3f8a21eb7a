// SPDX-License-Identifier: GPL-2.0

//! Which processes have a ref to which node. The node's own process only counts them.

use core::{fmt, ops::Range};

use super::{walk, View};
use crate::{
    defs::Pid,
    node::refs::NodeKey,
    process::Process,
    sys::{heap::Vec, prelude::*},
};

/// Pairs of a node and a process that has a ref to it. They are in order, once they are gathered.
pub(super) struct Users(Option<Vec<(NodeKey, Pid)>>);

impl Users {
    /// Puts [`Self::gather_all`] off, since `transactions` often prints no node.
    pub(super) fn of_all() -> Self {
        Self(None)
    }

    pub(super) fn is_gathered(&self) -> bool {
        self.0.is_some()
    }

    pub(super) fn gather_all(&mut self, view: &View) -> fmt::Result {
        let mut users = Vec::new();
        for user in view.processes() {
            walk::each(
                &mut user.lock(),
                |inner, last| inner.refs.after(last),
                |guard, id| {
                    let node = guard.refs.key(id);
                    walk::push(guard, &mut users, (node, user.pid))
                },
            )?;
        }
        *self = Self::sorted(users);
        Ok(())
    }

    /// Gathers the users of the nodes of `pid`, in one pass over the other processes.
    ///
    /// The pass ends as soon as it has found as many refs as the nodes have.
    pub(super) fn of_one(view: &View, pid: Pid) -> Result<Self, fmt::Error> {
        let mut owners = Vec::new();
        let mut refs = 0;
        for owner in view.processes_of(pid).filter(|owner| !owner.is_dead()) {
            owners.push(owner.serial)?;
            refs += walk::sum(
                &mut owner.lock(),
                |inner, last| inner.nodes.after(last),
                |inner, node| inner.nodes[node].counts.refs.into(),
            )?;
        }
        owners.reverse();

        let mut users = Vec::new();
        for user in view.processes() {
            if users.len() as u64 >= refs {
                break;
            }
            gather_refs(&user, &owners, &mut users)?;
        }
        Ok(Self::sorted(users))
    }

    fn sorted(mut users: Vec<(NodeKey, Pid)>) -> Self {
        users.sort_by_key(|&user| user);
        Self(Some(users))
    }

    /// Returns the indices of the users of a node, for [`Self::pid_at`].
    pub(super) fn of(&self, owner: &Process, ptr: u64) -> Range<usize> {
        let users = self.0.as_deref().unwrap_or_default();
        let node = (owner.serial, ptr);
        users.partition_point(|user| user.0 < node)..users.partition_point(|user| user.0 <= node)
    }

    pub(super) fn pid_at(&self, index: usize) -> Pid {
        let user = self.0.as_ref().and_then(|users| users.get(index));
        user.map_or(0, |user| user.1)
    }
}

/// Adds the refs of `user` to the nodes of `owners`, which are serial numbers in ascending order.
///
/// Both the refs and the owners are sorted by serial number, so each skips what the other lacks.
fn gather_refs(
    user: &Arc<Process>,
    owners: &[u64],
    users: &mut Vec<(NodeKey, Pid)>,
) -> fmt::Result {
    let mut guard = user.lock();
    let mut from = owners.first().map(|&serial| (serial, 0));
    while let Some(id) = from.and_then(|key| guard.refs.lower_bound(key)) {
        let node @ (serial, ptr) = guard.refs.key(id);
        let later = owners.partition_point(|&owner| owner <= serial);
        from = owners.get(later).map(|&serial| (serial, 0));
        if owners.binary_search(&serial).is_ok() {
            walk::push(&mut guard, users, (node, user.pid))?;
            from = ptr.checked_add(1).map(|ptr| (serial, ptr)).or(from);
        }
        walk::step(&mut guard)?;
    }
    Ok(())
}
