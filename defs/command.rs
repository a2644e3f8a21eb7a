// SPDX-License-Identifier: GPL-2.0

//! Decoding the commands in a write buffer.

use super::{
    abi::{HandleCookie, Plain, PtrCookie},
    bc, Strength, TransactionData, TransactionDataSg,
};

/// A `BC_` command with its arguments, none of which has been checked.
#[derive(Clone, Copy)]
pub(crate) enum Command {
    /// `BC_TRANSACTION` or `BC_TRANSACTION_SG`.
    Transaction(TransactionDataSg),
    /// `BC_REPLY` or `BC_REPLY_SG`.
    Reply(TransactionDataSg),
    FreeBuffer(u64),
    /// `BC_INCREFS` or `BC_ACQUIRE`, with a handle.
    IncRef(u32, Strength),
    /// `BC_DECREFS` or `BC_RELEASE`, with a handle.
    DecRef(u32, Strength),
    /// `BC_INCREFS_DONE` or `BC_ACQUIRE_DONE`.
    IncRefDone(PtrCookie, Strength),
    RegisterLooper,
    EnterLooper,
    ExitLooper,
    RequestDeathNotification(HandleCookie),
    ClearDeathNotification(HandleCookie),
    DeadBinderDone(u64),
    RequestFreezeNotification(HandleCookie),
    ClearFreezeNotification(HandleCookie),
    FreezeNotificationDone(u64),
}

impl Command {
    /// Splits `bytes` into the code of its first command, the arguments of that, and what follows.
    ///
    /// Returns `None` if the bytes end before the command does. An unknown code is never cut short.
    #[inline]
    pub(crate) fn split_first(bytes: &[u8]) -> Option<(u32, &[u8], &[u8])> {
        let (&code, rest) = bytes.split_first_chunk()?;
        let code = u32::from_ne_bytes(code);
        match rest.split_at_checked(argument_size(code)) {
            Some((arguments, rest)) => Some((code, arguments, rest)),
            None if Self::is_known(code) => None,
            None => Some((code, rest, &[])),
        }
    }

    #[cold]
    fn is_known(code: u32) -> bool {
        Self::decode(code, &[0; size_of::<TransactionDataSg>()]).is_some()
    }

    /// Decodes the command `code`. Returns `None` if that is unknown, or `bytes` lacks its arguments.
    #[inline(always)]
    pub(crate) fn decode(code: u32, bytes: &[u8]) -> Option<Self> {
        use Strength::{Strong, Weak};

        #[inline]
        fn read<T: Plain>(bytes: &[u8], wrap: impl FnOnce(T) -> Command) -> Option<Command> {
            T::from_prefix(bytes).map(wrap)
        }

        match code {
            bc::TRANSACTION => read(bytes, |data| Self::Transaction(without_buffers(data))),
            bc::REPLY => read(bytes, |data| Self::Reply(without_buffers(data))),
            bc::TRANSACTION_SG => read(bytes, Self::Transaction),
            bc::REPLY_SG => read(bytes, Self::Reply),
            bc::FREE_BUFFER => read(bytes, Self::FreeBuffer),
            bc::INCREFS => read(bytes, |handle| Self::IncRef(handle, Weak)),
            bc::ACQUIRE => read(bytes, |handle| Self::IncRef(handle, Strong)),
            bc::RELEASE => read(bytes, |handle| Self::DecRef(handle, Strong)),
            bc::DECREFS => read(bytes, |handle| Self::DecRef(handle, Weak)),
            bc::INCREFS_DONE => read(bytes, |node| Self::IncRefDone(node, Weak)),
            bc::ACQUIRE_DONE => read(bytes, |node| Self::IncRefDone(node, Strong)),
            bc::REGISTER_LOOPER => Some(Self::RegisterLooper),
            bc::ENTER_LOOPER => Some(Self::EnterLooper),
            bc::EXIT_LOOPER => Some(Self::ExitLooper),
            bc::REQUEST_DEATH_NOTIFICATION => read(bytes, Self::RequestDeathNotification),
            bc::CLEAR_DEATH_NOTIFICATION => read(bytes, Self::ClearDeathNotification),
            bc::DEAD_BINDER_DONE => read(bytes, Self::DeadBinderDone),
            bc::REQUEST_FREEZE_NOTIFICATION => read(bytes, Self::RequestFreezeNotification),
            bc::CLEAR_FREEZE_NOTIFICATION => read(bytes, Self::ClearFreezeNotification),
            bc::FREEZE_NOTIFICATION_DONE => read(bytes, Self::FreezeNotificationDone),
            // No driver has ever had `BC_ATTEMPT_ACQUIRE` or `BC_ACQUIRE_RESULT`.
            _ => None,
        }
    }
}

/// Returns the size that a code has in it, which is the kernel's `_IOC_SIZE`.
fn argument_size(code: u32) -> usize {
    (code >> 16 & 0x3fff) as usize
}

fn without_buffers(transaction_data: TransactionData) -> TransactionDataSg {
    TransactionDataSg {
        transaction_data,
        buffers_size: 0,
    }
}
