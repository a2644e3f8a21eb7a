// SPDX-License-Identifier: GPL-2.0

//! Why something was refused: in the codes that userspace gets, and in words.

use core::fmt;

use super::cause::Cause;
use crate::{
    allocator::NoSpace,
    defs::{br, limits::Limit, payload::PayloadError, ExtendedError},
    sys::{self, heap::NoMemory, prelude::*},
};

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TransactionError {
    /// The sender has no such handle, or only a weak one.
    BadTarget,
    /// The call is to handle 0, in the manager's own thread group.
    OwnProcess,
    NoManager,
    /// The receiver was dead from the start.
    Dead,
    /// The receiver, or the one thread that could have taken it, has gone while the transaction
    /// was on its way.
    Died,
    NoMapping,
    Frozen,
    Security(Hook),
    /// The sender's security context could not be had. This has the errno.
    Secctx(i16),
    Protocol(Misuse),
    Malformed(PayloadError),
    NoSpace(NoSpace),
    NoMemory,
    Limit(Limit),
    /// The receiver has no free fd.
    ReceiverFds,
    /// The receiver's read buffer could not be written.
    ReceiverBuffer,
    TimedOut(TimedOut),
}

/// Says how far a call had come at its time-out.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TimedOut {
    /// The call has been withdrawn.
    Queued,
    Handling,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Hook {
    Call,
    TransferBinder,
    TransferFile,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Misuse {
    ReplyWithoutCall,
    CallWhileWaiting,
    CallWithUnreadTransaction,
}

impl TransactionError {
    pub(crate) fn return_code(self) -> u32 {
        match self {
            Self::NoManager | Self::Dead | Self::Died | Self::NoMapping => br::DEAD_REPLY,
            Self::Frozen => br::FROZEN_REPLY,
            _ => br::FAILED_REPLY,
        }
    }

    /// Returns the errno of the extended error: negative, or 0 where the return code says it all.
    pub(crate) fn errno(self) -> i32 {
        use PayloadError::{
            BadFd, FdsNotAccepted, MisplacedObject, UnreadableData, UnreadableOffsets,
        };

        let error = match self {
            Self::Died | Self::Frozen => return 0,
            Self::Secctx(errno) => return errno.into(),
            Self::NoMapping => ESRCH,
            Self::Security(_) | Self::Malformed(FdsNotAccepted) => EPERM,
            Self::Protocol(_) => sys::eproto(),
            Self::Malformed(MisplacedObject | UnreadableData | UnreadableOffsets) => EFAULT,
            Self::Malformed(BadFd) => EBADF,
            Self::BadTarget | Self::OwnProcess | Self::NoManager | Self::Dead => EINVAL,
            Self::Malformed(_) => EINVAL,
            Self::NoMemory => ENOMEM,
            Self::NoSpace(_) => ENOSPC,
            Self::Limit(_) => sys::edquot(),
            Self::ReceiverFds => EMFILE,
            Self::ReceiverBuffer => EFAULT,
            Self::TimedOut(_) => sys::etimedout(),
        };
        error.to_errno()
    }

    pub(crate) fn extended_error(self, id: u32) -> ExtendedError {
        ExtendedError {
            id,
            command: self.return_code(),
            param: self.errno(),
        }
    }

    /// Returns whether a correct sender could not have caused it.
    pub(crate) fn is_senders_fault(self) -> bool {
        matches!(
            self,
            Self::BadTarget | Self::OwnProcess | Self::Protocol(_) | Self::Malformed(_)
        )
    }
}

impl TransactionError {
    /// Returns the cause, and the detail unless the error's own field has that.
    fn classify(self) -> (Cause, &'static str) {
        match self {
            Self::Malformed(_) => (Cause::Malformed, ""),
            Self::Limit(_) => (Cause::Limit, ""),
            Self::BadTarget => (Cause::BadTarget, "no-strong-handle"),
            Self::OwnProcess => (Cause::BadTarget, "own-process"),
            Self::NoManager => (Cause::Dead, "no-context-manager"),
            Self::Dead => (Cause::Dead, "already-dead"),
            Self::Died => (Cause::Dead, "died-meanwhile"),
            Self::NoMapping => (Cause::Dead, "no-mapping"),
            Self::Frozen => (Cause::Frozen, "receiver-is-frozen"),
            Self::Security(Hook::Call) => (Cause::Security, "call"),
            Self::Security(Hook::TransferBinder) => (Cause::Security, "transfer-binder"),
            Self::Security(Hook::TransferFile) => (Cause::Security, "transfer-file"),
            Self::Secctx(_) => (Cause::Security, "no-security-context"),
            Self::Protocol(Misuse::ReplyWithoutCall) => (Cause::Protocol, "reply-without-call"),
            Self::Protocol(Misuse::CallWhileWaiting) => (Cause::Protocol, "call-while-waiting"),
            Self::Protocol(Misuse::CallWithUnreadTransaction) => {
                (Cause::Protocol, "call-with-unread-message")
            }
            Self::NoSpace(NoSpace::LargerThanMapping) => (Cause::TooLarge, "larger-than-mapping"),
            Self::NoSpace(NoSpace::LargerThanOnewaySpace) => {
                (Cause::TooLarge, "larger-than-oneway-space")
            }
            Self::NoSpace(NoSpace::LargerThanShare) => {
                (Cause::TooLarge, "larger-than-senders-share")
            }
            Self::NoSpace(NoSpace::MappingFull) => (Cause::MappingFull, "no-gap-large-enough"),
            Self::NoSpace(NoSpace::OnewayFull) => (Cause::OnewayFull, "half-of-mapping"),
            Self::NoSpace(NoSpace::OnewayShare) => (Cause::OnewayShare, "senders-share"),
            Self::NoMemory => (Cause::NoMemory, "allocation-failed"),
            Self::ReceiverFds => (Cause::Receiver, "no-free-fd"),
            Self::ReceiverBuffer => (Cause::Receiver, "bad-read-buffer"),
            Self::TimedOut(TimedOut::Queued) => (Cause::TimedOut, "queued"),
            Self::TimedOut(TimedOut::Handling) => (Cause::TimedOut, "handling"),
        }
    }

    pub(crate) fn cause(self) -> Cause {
        self.classify().0
    }
}

/// Prints the fields of a record in `failures`.
impl fmt::Display for TransactionError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (cause, detail) = self.classify();
        write!(f, "cause={cause} detail=")?;
        match *self {
            Self::Malformed(error) => write!(f, "{error}"),
            Self::Limit(limit) => write!(f, "{limit} limit={}", limit.value()),
            _ => f.write_str(detail),
        }
    }
}

impl From<PayloadError> for TransactionError {
    fn from(error: PayloadError) -> Self {
        Self::Malformed(error)
    }
}

impl From<NoSpace> for TransactionError {
    fn from(reason: NoSpace) -> Self {
        Self::NoSpace(reason)
    }
}

impl From<Limit> for TransactionError {
    fn from(limit: Limit) -> Self {
        Self::Limit(limit)
    }
}

impl From<NoMemory> for TransactionError {
    fn from(_: NoMemory) -> Self {
        Self::NoMemory
    }
}

/// A command that is not a transaction leaves no record, so a limit is named in the kernel log.
impl From<TransactionError> for Error {
    fn from(error: TransactionError) -> Self {
        if let TransactionError::Limit(limit) = error {
            user_error!("has reached its limit of {} {limit}", limit.value());
        }
        match error.errno() {
            0 => ESRCH,
            errno => Error::from_errno(errno),
        }
    }
}
