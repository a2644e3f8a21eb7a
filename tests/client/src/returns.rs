// SPDX-License-Identifier: GPL-2.0

//! What a client reads: the `BR_` commands.

use crate::abi::*;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Return {
    Error(i32),
    Noop,
    SpawnLooper,
    Finished,
    Transaction(TransactionData),
    /// With the address of the sender's security context.
    TransactionSecCtx(TransactionData, u64),
    Reply(TransactionData),
    Complete,
    DeadReply,
    FailedReply,
    FrozenReply,
    PendingFrozen,
    SpamSuspect,
    /// `BR_INCREFS`
    FirstWeak(Node),
    /// `BR_ACQUIRE`
    FirstStrong(Node),
    /// `BR_RELEASE`
    LastStrong(Node),
    /// `BR_DECREFS`
    LastWeak(Node),
    DeadBinder(u64),
    DeathCleared(u64),
    /// The cookie, and whether the node's owner is frozen.
    FrozenBinder(u64, bool),
    FreezeCleared(u64),
}

/// Decodes a read buffer. Panics at anything that no driver may send.
pub struct Returns<'a>(pub &'a [u8]);

impl Returns<'_> {
    fn argument<T: Pod>(&mut self) -> T {
        T::take(&mut self.0).expect("the driver cut a command short")
    }
}

impl Iterator for Returns<'_> {
    type Item = Return;

    fn next(&mut self) -> Option<Return> {
        if self.0.is_empty() {
            return None;
        }
        Some(match self.argument() {
            BR_ERROR => Return::Error(self.argument()),
            BR_NOOP => Return::Noop,
            BR_SPAWN_LOOPER => Return::SpawnLooper,
            BR_FINISHED => Return::Finished,
            BR_TRANSACTION => Return::Transaction(self.argument()),
            BR_TRANSACTION_SEC_CTX => Return::TransactionSecCtx(self.argument(), self.argument()),
            BR_REPLY => Return::Reply(self.argument()),
            BR_TRANSACTION_COMPLETE => Return::Complete,
            BR_DEAD_REPLY => Return::DeadReply,
            BR_FAILED_REPLY => Return::FailedReply,
            BR_FROZEN_REPLY => Return::FrozenReply,
            BR_TRANSACTION_PENDING_FROZEN => Return::PendingFrozen,
            BR_ONEWAY_SPAM_SUSPECT => Return::SpamSuspect,
            BR_INCREFS => Return::FirstWeak(self.argument()),
            BR_ACQUIRE => Return::FirstStrong(self.argument()),
            BR_RELEASE => Return::LastStrong(self.argument()),
            BR_DECREFS => Return::LastWeak(self.argument()),
            BR_DEAD_BINDER => Return::DeadBinder(self.argument()),
            BR_CLEAR_DEATH_NOTIFICATION_DONE => Return::DeathCleared(self.argument()),
            BR_FROZEN_BINDER => {
                let state: FrozenState = self.argument();
                assert!(state.is_frozen <= 1 && state.reserved == 0, "{state:?}");
                Return::FrozenBinder(state.cookie, state.is_frozen == 1)
            }
            BR_CLEAR_FREEZE_NOTIFICATION_DONE => Return::FreezeCleared(self.argument()),
            code => panic!("the driver sent the unknown command {code:#x}"),
        })
    }
}
