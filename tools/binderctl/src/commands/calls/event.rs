// SPDX-License-Identifier: GPL-2.0

//! One line of `trace_pipe`.
//!
//! A line starts with the thread's name, which may be any 15 bytes, so it is read from its end.

use crate::logs::{party::Pid, transaction::TF_ONE_WAY};

/// `BR_DEAD_REPLY`, `BR_FAILED_REPLY` and `BR_FROZEN_REPLY`.
pub const FAILED_RETURNS: [u32; 3] = [0x7205, 0x7211, 0x7212];

pub struct Event<'a> {
    comm: &'a str,
    pub tid: Pid,
    /// It is 0 if the kernel has not noted the thread's process.
    pub pid: Pid,
    pub time_us: u64,
    pub what: What,
}

pub enum What {
    Call {
        id: u32,
        to: Pid,
        node: u64,
        code: u32,
        is_oneway: bool,
    },
    Reply {
        id: u32,
    },
    Allocated {
        id: u32,
        bytes: u64,
    },
    Received {
        id: u32,
    },
    Freed {
        id: u32,
    },
    Discarded {
        id: u32,
    },
    /// The thread has read one of [`FAILED_RETURNS`].
    Failed,
}

impl<'a> Event<'a> {
    pub fn parse(line: &'a str) -> Option<Self> {
        let (head, body) = line.rsplit_once(": binder_")?;
        let (name, fields) = body.split_once(": ")?;
        let text = |key: &str| {
            fields.split(' ').find_map(|field| field.strip_prefix(key)?.strip_prefix('='))
        };
        let number = |key| text(key)?.parse::<i64>().ok().map(|number| number as u32);
        let hexadecimal = |key| u32::from_str_radix(text(key)?.strip_prefix("0x")?, 16).ok();
        let id = number("transaction");
        let what = match name {
            "transaction" if number("reply")? != 0 => What::Reply { id: id? },
            "transaction" => What::Call {
                id: id?,
                to: number("dest_proc")?,
                node: number("dest_node")?.into(),
                code: hexadecimal("code")?,
                is_oneway: hexadecimal("flags")? & TF_ONE_WAY != 0,
            },
            "transaction_alloc_buf" => {
                let sizes = ["data_size", "extra_buffers_size"].into_iter().filter_map(number);
                What::Allocated { id: id?, bytes: sizes.map(u64::from).sum() }
            }
            "transaction_received" => What::Received { id: id? },
            "transaction_buffer_release" => What::Freed { id: id? },
            "transaction_failed_buffer_release" => What::Discarded { id: id? },
            "return" if FAILED_RETURNS.contains(&hexadecimal("cmd")?) => What::Failed,
            _ => return None,
        };
        let (seconds, microseconds) = head.rsplit(' ').next()?.split_once('.')?;
        let (thread, pid) = head.rsplit_once(") [")?.0.rsplit_once('(')?;
        let (comm, tid) = thread.rsplit_once('-')?;
        Some(Self {
            comm: Some(comm.trim_start()).filter(|&comm| comm != "<...>").unwrap_or_default(),
            tid: tid.trim().parse().ok()?,
            pid: pid.trim().parse().unwrap_or(0),
            time_us: seconds.parse::<u64>().ok()? * 1_000_000 + microseconds.parse::<u64>().ok()?,
            what,
        })
    }

    /// Whether the line says that events are missing here, as `CPU:0 [LOST 7 EVENTS]` does.
    pub fn is_loss(line: &str) -> bool {
        line.starts_with("CPU:") && line.ends_with(" EVENTS]")
    }

    /// Returns the two processes of a call, each with whatever name the event has for it.
    pub fn parties(&self) -> impl Iterator<Item = (Pid, &'a str)> {
        let parties = match self.what {
            What::Call { to, .. } => Some([(self.pid, self.comm), (to, "")]),
            _ => None,
        };
        parties.into_iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_threads_name_cannot_pass_for_any_other_part_of_the_line() {
        for comm in ["Binder:1_2", "a-9 (  7) [0", ": binder_x: ", ""] {
            let line = format!(
                "{comm:>16}-183     (    180) [001] ...1.    13.000214: binder_transaction: \
                 transaction=-2 dest_node=33 dest_proc=170 dest_thread=0 reply=0 flags=0x11 code=0x1f"
            );
            let event = Event::parse(&line).unwrap();
            assert_eq!(
                (event.comm, event.tid, event.pid, event.time_us),
                (comm, 183, 180, 13_000_214)
            );
            assert!(matches!(
                event.what,
                What::Call { id: 0xffff_fffe, to: 170, node: 33, code: 31, is_oneway: true }
            ));
        }
    }
}
