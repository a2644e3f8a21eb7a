// SPDX-License-Identifier: GPL-2.0

//! The wording of transcripts. It leaves out what may differ between two correct runs: pids, ids
//! and where in the mapping a buffer lies.

use crate::choices::digest;
use binder_client::{abi::*, Command, Device, Errno, Exchange, Object, Payload, Port, Thread};
use std::fmt::{Debug, Write};
use std::mem;

/// `Debug`, with hexadecimal numbers and fewer words.
pub fn briefly(value: impl Debug) -> String {
    let text = format!("{value:x?}");
    match text.contains("Node {") {
        true => text.replace("Node { ptr: ", "").replace(", cookie: ", "/").replace(" }", ""),
        false => text,
    }
}

pub fn exchange(
    writes: &[(String, Command)],
    read_size: usize,
    exchange: &Exchange,
    returns: &[String],
) -> String {
    let mut text = String::new();
    if !writes.is_empty() {
        let names: Vec<&str> = writes.iter().map(|write| write.0.as_str()).collect();
        write!(text, "writes [{}] consuming {}; ", names.join(", "), exchange.write_consumed)
            .unwrap();
    }
    if read_size != 0 {
        write!(text, "reads {read_size}: [{}]; ", returns.join(", ")).unwrap();
    }
    text + &format!("{:?}", exchange.result)
}

pub fn extended_error(error: ExtendedError) -> String {
    let command = match error.command {
        BR_OK => "none",
        BR_DEAD_REPLY => "dead",
        BR_FAILED_REPLY => "failed",
        BR_FROZEN_REPLY => "frozen",
        other => &format!("{other:#x}"),
    };
    format!("has the extended error: {command}, {:?}", Errno(-error.param))
}

pub fn header(header: &TransactionData, sender: Option<char>) -> String {
    let TransactionData { target, cookie, code, flags, sender_pid, sender_euid, .. } = header;
    let sender = sender.map_or(sender_pid.to_string(), String::from);
    let (size, gap) = (header.data_size, header.offsets.wrapping_sub(header.buffer));
    format!(
        "to {target:x}/{cookie:x}, code {code}, flags {flags:#x}, pid {sender}, euid {sender_euid}, \
         {size} B, offsets at {gap}"
    )
}

/// Pointers into the buffer become offsets. Much of a long run is shown as a digest.
fn bytes(mut bytes: Vec<u8>, buffer: u64) -> String {
    for start in (0..bytes.len().saturating_sub(7)).step_by(4) {
        let word = &mut bytes[start..start + 8];
        let offset = u64::take(&mut &*word).unwrap().wrapping_sub(buffer);
        if offset < 1 << 20 {
            word.copy_from_slice(offset.as_bytes());
        }
    }
    if bytes.len() > 96 {
        return format!("digest {:x}", digest(bytes));
    }
    bytes.iter().fold(String::new(), |hex, byte| hex + &format!("{byte:02x}"))
}

/// The size of the file, which tells which it is, and the fd's flags.
fn identify(port: &Thread, fd: i32, then_close: bool) -> String {
    let (size, flags) = port.run(move |_| {
        // SAFETY: A zeroed `stat` is valid, and outlives the call.
        let identity = unsafe {
            let mut status: libc::stat = mem::zeroed();
            libc::fstat(fd, &mut status);
            (status.st_size, libc::fcntl(fd, libc::F_GETFD))
        };
        if then_close {
            let _ = Device(fd).close();
        }
        identity
    });
    format!(" = file {size} with flags {flags}")
}

/// Closes single fds, as their receiver must. Those of an array are the driver's to close, and the
/// numbers of later fds show whether it did.
pub fn payload(port: &Thread, header: &TransactionData, payload: &Payload) -> String {
    let mut text = String::new();
    let objects = payload.objects();
    for (&object, offset) in objects.iter().zip(&payload.offsets) {
        let description = match object {
            Object::Fd(fd) => briefly(object) + &identify(port, fd, true),
            Object::Buffer { address, length, .. } => {
                let contents = bytes(port.peek(address, length as usize), header.buffer);
                format!("Buffer({contents})")
            }
            Object::FdArray { count, parent } => {
                let Object::Buffer { address, .. } = objects[parent.index as usize] else {
                    panic!("an fd array's parent is not a buffer");
                };
                let fds = port.peek(address + parent.offset, 4 * count as usize);
                let fds = fds.chunks(4).map(|mut fd| i32::take(&mut fd).unwrap());
                fds.fold(format!("FdArray({count})"), |text, fd| text + &identify(port, fd, false))
            }
            _ => briefly(object),
        };
        write!(text, ", got {description} at {offset}").unwrap();
    }
    format!("{text}, data {}", bytes(payload.data.clone(), header.buffer))
}
