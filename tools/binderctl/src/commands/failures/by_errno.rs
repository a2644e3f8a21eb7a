// SPDX-License-Identifier: GPL-2.0

//! What `failed_transaction_log` can tell, where several causes share a number.

use std::io;

use super::reasons::{
    caller_is_gone, no_manager, no_mapping, FIX_THE_SENDER, SEE_THE_AUDIT_LOG, USE_AN_FD,
    WHO_IS_DEAD,
};
use crate::{
    error,
    logs::failure::{Failure, Kind},
    units::bytes,
};

/// libbinder maps this much. The log does not have the receiver's own size.
const USUAL_MAPPING: u64 = 1_040_384;

/// Android takes a failed transaction of up to about this size not to be too large itself.
const SMALL: u64 = 200 << 10;

pub fn of(failure: &Failure) -> (String, String) {
    let to = &failure.transaction.to;
    let (reason, advice) = match (failure.result.as_str(), failure.errno) {
        ("", _) => ("this kernel's log does not say why", "`dmesg` may."),
        ("BR_FROZEN_REPLY", _) => {
            ("the receiver is frozen", "Thaw it first, or make the call oneway.")
        }
        ("BR_DEAD_REPLY", _) if failure.kind == Kind::Reply => return caller_is_gone(),
        ("BR_DEAD_REPLY", libc::ESRCH) => return no_mapping(failure),
        ("BR_DEAD_REPLY", _) if failure.handle == Some(0) && to.pid == 0 => {
            return no_manager(&failure.transaction.context)
        }
        ("BR_DEAD_REPLY", _) => ("the receiver was dead", WHO_IS_DEAD),
        (_, libc::ENOSPC) => return no_room(failure),
        (_, libc::EPERM | libc::EACCES) => {
            ("the security policy or the receiver forbids it", SEE_THE_AUDIT_LOG)
        }
        (_, libc::EPROTO) => ("it was sent out of turn", FIX_THE_SENDER),
        (_, libc::EINVAL) => ("its target or its contents are wrong", "`dmesg` may say which."),
        (_, errno) => {
            let reason = error::reason(&io::Error::from_raw_os_error(errno));
            return (format!("the driver says \"{reason}\""), "`dmesg` may say more.".into());
        }
    };
    (reason.into(), advice.into())
}

fn no_room(failure: &Failure) -> (String, String) {
    let is_oneway = failure.kind == Kind::Oneway;
    let reason = format!("the receiver has no room for {}", bytes(failure.size));
    let (why, advice) = match failure.size {
        size if size > USUAL_MAPPING >> u8::from(is_oneway) => (", which is more than libbinder ever has", USE_AN_FD),
        size if size > SMALL => (
            "",
            "Either that is too much for one transaction, or others have filled the space. \
             `binderctl waits` shows what is queued.",
        ),
        _ if is_oneway => (
            ", because earlier transactions have filled its space",
            "The receiver is not reading its oneway calls, or not as fast as they come: it is frozen, \
             stuck or flooded. `binderctl waits` shows what is queued.",
        ),
        _ => (
            ", because earlier transactions have filled its space",
            "Either many large calls are open at once, or the receiver is not reading or freeing them. \
             `binderctl waits` shows which are open.",
        ),
    };
    (reason + why, advice.into())
}
