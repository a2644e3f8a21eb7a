// SPDX-License-Identifier: GPL-2.0

//! Clients and servers that run freely, for the cases that need a race.

use super::*;

/// Writes, reads once, and acknowledges references as libbinder does. A signal is no work.
pub fn step(port: &impl Port, commands: &[Command<'_>]) -> Vec<Return> {
    let exchange = port.exchange(commands, 8192);
    let work =
        if exchange.result == Err(Errno(EINTR)) { exchange.returns } else { exchange.work() };
    let acknowledge = |work: &Return| match *work {
        FirstWeak(node) => Some(IncRefsDone(node)),
        FirstStrong(node) => Some(AcquireDone(node)),
        _ => None,
    };
    let acknowledgements: Vec<_> = work.iter().filter_map(acknowledge).collect();
    if !acknowledgements.is_empty() {
        port.write(&acknowledgements);
    }
    work
}

/// Writes, then reads until `pick` accepts something. That must be the end of its read.
pub fn until<T>(device: Device, commands: &[Command<'_>], pick: impl Fn(Return) -> Option<T>) -> T {
    let mut work = step(&device, commands);
    loop {
        if let Some(picked) = work.into_iter().find_map(&pick) {
            return picked;
        }
        work = step(&device, &[]);
    }
}

/// A whole synchronous call. Returns the reply's data, or the error.
pub fn call(
    device: Device,
    handle: u32,
    message: &Message,
) -> std::result::Result<Vec<u8>, Return> {
    let reply = until(device, &[Call(handle, message)], |work| match work {
        Reply(reply) => Some(Ok(reply)),
        DeadReply | FailedReply | FrozenReply => Some(Err(work)),
        _ => None,
    })?;
    let data = device.payload(&reply).data;
    device.free(&reply);
    Ok(data)
}

pub fn next_call(device: Device) -> TransactionData {
    until(device, &[], |work| if let Transaction(call) = work { Some(call) } else { None })
}

/// Frees a call, and replies with its data unless it is oneway.
pub fn echo(device: Device, call: &TransactionData) {
    if call.flags & TF_ONE_WAY != 0 {
        return device.free(call);
    }
    let reply = Message::new().bytes(&device.payload(call).data);
    device.write(&[FreeBuffer(call.buffer), Answer(&reply)]);
}

/// Has the thread echo calls for as long as its process lives.
pub fn echo_forever(server: &Thread) {
    block(server);
    drop(server.start(|device| loop {
        echo(device, &next_call(device));
    }));
}

/// Makes `count` calls of about `size` bytes, numbered from 0, and checks each echo.
pub fn checked_calls(device: Device, count: u32, size: usize) {
    for number in 0..count {
        let data = pattern(number, size + number as usize % 7 * 1000);
        let reply = call(device, 0, &Message::new().code(number).bytes(&data)).unwrap();
        assert!(reply == data, "call {number} came back changed");
    }
}

/// Calls the manager until it is gone, which nothing but a dead reply may announce.
pub fn call_until_dead(device: Device, message: impl Fn(u64) -> Message) {
    let error = (1..).find_map(|number| call(device, 0, &message(number)).err());
    assert_eq!(error, Some(DeadReply));
}

/// Lets a race run for a time that differs from round to round. No result depends on it.
pub fn vary_timing(round: u32) {
    std::thread::sleep(std::time::Duration::from_millis(u64::from(round * round) + 1));
}
