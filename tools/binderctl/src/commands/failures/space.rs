// SPDX-License-Identifier: GPL-2.0

//! Failures for lack of space in the receiver's mapping.

use super::reasons::USE_AN_FD;
use crate::{
    commands::advice::halt,
    logs::failure::{Failure, Kind, Space, Usage},
    units::{bytes, count},
};

pub fn too_large(failure: &Failure, space: &Space) -> String {
    let room = match failure.kind {
        _ if failure.detail == "larger-than-senders-share" => "one sender's oneway_share".into(),
        Kind::Oneway => format!("the receiver's {} for oneway calls", bytes(space.mapping / 2)),
        _ => format!("the receiver's {}", bytes(space.mapping)),
    };
    format!("{} can never fit in {room}", bytes(space.needed))
}

/// Blames whoever could have made room: a receiver that does not run or does not free, or else the
/// sender that has taken most.
pub fn no_room(failure: &Failure, space: &Space) -> (String, String) {
    let (room, free, whole) = match failure.cause.as_str() {
        "mapping-full" => ("buffer space", space.largest_gap, space.mapping),
        _ => ("oneway space", space.oneway_free, space.mapping / 2),
    };
    let lack = match failure.cause.as_str() {
        "oneway-share" => "the sender has used up its share of the receiver's oneway space".into(),
        _ => format!("it needs {} of {room} and finds {}", bytes(space.needed), bytes(free)),
    };
    if let Some((state, advice)) = halt(&failure.transaction.to, Vec::new) {
        return (format!("{lack}, because the receiver {state}"), advice);
    }
    let is_most = |bytes: u64| bytes > whole.saturating_sub(free) / 2;
    let handling = space.handling.unwrap_or_default();
    let kept = Usage {
        bytes: space.unfreed.bytes.saturating_sub(handling.bytes),
        buffers: space.unfreed.buffers.saturating_sub(handling.buffers),
    };
    let holder = space.holders.first();
    if is_most(kept.bytes) {
        let (size, buffers) = (bytes(kept.bytes), count(kept.buffers, "buffer"));
        let look = "in the receiver for a stuck handler, a Parcel that is kept, or a missing BC_FREE_BUFFER.";
        let advice = match holder {
            // This record does not tell a call that is still open from a buffer that has been kept.
            Some((sender, _)) if space.handling.is_none() && failure.cause == "mapping-full" => format!(
                "If those are calls that are still open, {sender} sends too much at once. If not, look {look}"
            ),
            _ => format!("Look {look}"),
        };
        return (
            format!("{lack}, because the receiver has read {buffers} and left {size} unfreed"),
            advice,
        );
    }
    let Some((sender, usage)) = holder else { return (lack, USE_AN_FD.into()) };
    let taken =
        format!("{sender} has taken {} in {}", bytes(usage.bytes), count(usage.buffers, "buffer"));
    if is_most(handling.bytes) {
        let advice = "Have that sender make fewer large calls at once, or pass a file descriptor.";
        return (
            format!("{lack}, because {taken}, for calls that are still being handled"),
            advice.into(),
        );
    }
    let advice = "The receiver is not reading them as fast as they come: see in `binderctl waits` why, or slow that sender down.";
    (format!("{lack}, because {taken}"), advice.into())
}
