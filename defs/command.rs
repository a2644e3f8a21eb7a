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

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum DecodeError {
    /// The bytes end before the command does.
    Short,
    Unknown,
}

impl Command {
    /// Decodes the command `code`, whose arguments `bytes` begins with. Also returns their size.
    #[inline(always)]
    pub(crate) fn decode(code: u32, bytes: &[u8]) -> Result<(Self, usize), DecodeError> {
        use Strength::{Strong, Weak};

        #[inline]
        fn read<T: Plain>(
            bytes: &[u8],
            wrap: impl FnOnce(T) -> Command,
        ) -> Result<(Command, usize), DecodeError> {
            let argument = T::from_prefix(bytes).ok_or(DecodeError::Short)?;
            Ok((wrap(argument), size_of::<T>()))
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
            bc::REGISTER_LOOPER => Ok((Self::RegisterLooper, 0)),
            bc::ENTER_LOOPER => Ok((Self::EnterLooper, 0)),
            bc::EXIT_LOOPER => Ok((Self::ExitLooper, 0)),
            bc::REQUEST_DEATH_NOTIFICATION => read(bytes, Self::RequestDeathNotification),
            bc::CLEAR_DEATH_NOTIFICATION => read(bytes, Self::ClearDeathNotification),
            bc::DEAD_BINDER_DONE => read(bytes, Self::DeadBinderDone),
            bc::REQUEST_FREEZE_NOTIFICATION => read(bytes, Self::RequestFreezeNotification),
            bc::CLEAR_FREEZE_NOTIFICATION => read(bytes, Self::ClearFreezeNotification),
            bc::FREEZE_NOTIFICATION_DONE => read(bytes, Self::FreezeNotificationDone),
            // No driver has ever had `BC_ATTEMPT_ACQUIRE` or `BC_ACQUIRE_RESULT`.
            _ => Err(DecodeError::Unknown),
        }
    }
}

fn without_buffers(transaction_data: TransactionData) -> TransactionDataSg {
    TransactionDataSg {
        transaction_data,
        buffers_size: 0,
    }
}
