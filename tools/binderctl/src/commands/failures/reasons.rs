// SPDX-License-Identifier: GPL-2.0

//! Each cause of failure in words, and what to do about it.

use super::{by_errno, space};
use crate::{
    commands::advice::halt,
    logs::{
        failure::{Failure, Kind},
        party::RunState,
        transaction::Transaction,
    },
    name::Name,
    names::Domain,
    units::duration,
};

pub const USE_AN_FD: &str = "Send it in pieces, or pass a file descriptor.";
pub const FIX_THE_SENDER: &str = "That is a bug in the sender's binder library.";
pub const SEE_THE_AUDIT_LOG: &str = "Look for the denial in the audit log.";
pub const WHO_IS_DEAD: &str = "Find out why it ended, and have callers look it up again.";

/// The reason and the advice for each `detail` that needs no more than its name.
const FIXED: &[(&str, &str, &str)] = &[
    ("receiver-is-frozen", "the receiver is frozen", "Thaw it first, or make the call oneway."),
    ("already-dead", "the receiver was dead", WHO_IS_DEAD),
    ("died-meanwhile", "the receiver ended before it was done", WHO_IS_DEAD),
    ("died-unread", "the receiver ended", "Their senders are not told. Find out why it ended."),
    ("call", "the security policy forbids the call", SEE_THE_AUDIT_LOG),
    ("transfer-binder", "the security policy forbids passing the object", SEE_THE_AUDIT_LOG),
    ("transfer-file", "the security policy forbids passing the file", SEE_THE_AUDIT_LOG),
    (
        "no-security-context",
        "the sender's security label could not be had",
        "Check that a policy is loaded.",
    ),
    (
        "no-strong-handle",
        "the sender does not hold that handle",
        "Keep a strong reference while calling.",
    ),
    ("own-process", "the context manager called itself", "Use the local object, not handle 0."),
    (
        "reply-without-call",
        "there was no call to answer",
        "Reply once, from the thread that took the call.",
    ),
    (
        "call-while-waiting",
        "the thread was still waiting for a reply",
        "Read that reply before calling again.",
    ),
    (
        "call-with-unread-message",
        "the thread had a message to read first",
        "Read before calling again.",
    ),
    (
        "bad-handle",
        "it has a handle that the sender does not hold",
        "Keep a reference until it is sent.",
    ),
    ("bad-fd", "it has a file descriptor that is not open", "Keep it open until it is sent."),
    (
        "bad-cookie",
        "it has an object that was sent before with another cookie",
        "Look for an object that was freed while others held it.",
    ),
    (
        "fds-not-accepted",
        "the receiver does not accept file descriptors",
        "Have it set the flag that accepts them, or send none.",
    ),
    (
        "bad-object",
        "it has an object that is misaligned, cut short or of no known type",
        FIX_THE_SENDER,
    ),
    (
        "misplaced-object",
        "it has an object that is out of order or outside the data",
        FIX_THE_SENDER,
    ),
    ("bad-parent", "it has a buffer whose parent is wrong", FIX_THE_SENDER),
    ("bad-fixup", "it has a buffer whose place in its parent is wrong", FIX_THE_SENDER),
    ("buffers-overflow", "its buffers are larger than it says", FIX_THE_SENDER),
    ("misaligned-size", "a size in its header is misaligned", FIX_THE_SENDER),
    ("size-overflow", "the sizes in its header overflow", FIX_THE_SENDER),
    ("unreadable-data", "the pointer to its data is bad", FIX_THE_SENDER),
    ("unreadable-offsets", "the pointer to its offsets is bad", FIX_THE_SENDER),
    ("unreadable-buffer", "the pointer to one of its buffers is bad", FIX_THE_SENDER),
    (
        "no-free-fd",
        "the receiver has run out of file descriptors",
        "Look for a leak in it, or raise its `ulimit -n`.",
    ),
    (
        "bad-read-buffer",
        "the receiver read into a bad address",
        "That is a bug in the receiver's binder library.",
    ),
    (
        "allocation-failed",
        "there was no memory for it",
        "Look at free memory and at the cgroups' limits.",
    ),
];

/// Returns the end of a sentence, and a sentence of advice.
pub fn of(failure: &Failure) -> (String, String) {
    let Failure { cause, detail, kind, .. } = failure;
    let fixed = FIXED.iter().find(|fixed| fixed.0 == detail);
    let (reason, advice) = match (cause.as_str(), detail.as_str(), &failure.space, fixed) {
        _ if *kind == Kind::Freeze => return freeze(failure),
        ("", ..) => return by_errno::of(failure),
        ("too-large", _, Some(space), _) => (space::too_large(failure, space), USE_AN_FD),
        ("mapping-full" | "oneway-full" | "oneway-share", _, Some(space), _) => return space::no_room(failure, space),
        (_, "no-context-manager", ..) => return no_manager(&failure.transaction.context),
        (_, "no-mapping", ..) => return no_mapping(failure),
        ("dead", ..) if *kind == Kind::Reply => return caller_is_gone(),
        ("timed-out", "queued", ..) => (
            "its time-out ran out before a thread had read it".into(),
            "It was withdrawn, so it is safe to send again. `binderctl waits` shows what keeps the receiver's threads.",
        ),
        ("timed-out", "handling", ..) => (
            "its time-out ran out while it was being handled".into(),
            "The work may still be done, so send it again only if doing it twice does no harm. \
             `binderctl waits` shows the handler, or `binderctl slow` once it has replied.",
        ),
        ("limit", ..) => {
            let limit = failure.limit.map(|limit| format!(" of {limit}")).unwrap_or_default();
            let what = detail.replace('-', " ");
            (format!("the driver's limit{limit} on {what} was reached"), "Look for a leak: `binderctl top` has the counts.")
        }
        (.., Some(&(_, reason, advice))) => match failure.object {
            Some(object) => (format!("{reason} (object {object})"), advice),
            None => (reason.into(), advice),
        },
        _ => (format!("the driver says {cause} ({detail})"), "The driver's manual lists its causes."),
    };
    (reason, advice.into())
}

pub fn no_manager(context: &Name) -> (String, String) {
    let device =
        if context.is_empty() { "the device".into() } else { format!("the device {context}") };
    (
        format!("{device} has no context manager"),
        format!("Start {} on it.", Domain::of(context).manager()),
    )
}

pub fn no_mapping(failure: &Failure) -> (String, String) {
    let to = &failure.transaction.to;
    match halt(to, || failure.keepers.clone()).filter(|_| to.state == RunState::Exited) {
        Some((state, advice)) => (format!("the receiver {state}"), advice),
        None => (
            "the receiver has no mapping of the device".into(),
            "Either it was exiting, or has exited while a child keeps its fd open, or it has not called mmap.".into(),
        ),
    }
}

pub fn caller_is_gone() -> (String, String) {
    let advice =
        "That is no fault of the replier's, unless the caller was killed for waiting too long.";
    ("the caller is gone".into(), advice.into())
}

fn freeze(failure: &Failure) -> (String, String) {
    let Transaction { method, age_ms, .. } = &failure.transaction;
    let peer = failure.peer.clone().unwrap_or_default();
    let age = age_ms.map(|age| format!(", sent {} before", duration(age))).unwrap_or_default();
    let reason = match failure.detail.as_str() {
        "incoming-call" => format!("it has not answered a call from {peer}, {method}{age}"),
        "outgoing-call" => format!("it waits for a call to {peer}, {method}{age}"),
        "unread-oneway" => format!("it has not read a oneway call from {peer}, {method}{age}"),
        "unread-reply" => format!("it has not read a reply from {peer}, {method}{age}"),
        _ => "it has a transaction in flight".into(),
    };
    (reason, "Try again when that has ended. If it does not end, see `binderctl waits`.".into())
}
