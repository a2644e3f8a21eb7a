// SPDX-License-Identifier: GPL-2.0

//! `oneway_share`: one flooder cannot starve the other senders.

use crate::support::{logs::*, *};

const ONEWAY_SPACE: usize = MAPPING_SIZE / 2;
const FLOOD: u32 = u32::MAX;
const DROP: usize = 16 << 10;

/// Sends until a call is refused, and returns the bytes that were accepted.
fn flood(flooder: &Thread) -> usize {
    let message = of_size(DROP).flags(TF_ONE_WAY).code(FLOOD);
    let accepted = (0..).take_while(|_| flooder.transact(&[Call(0, &message)]) == [Complete]);
    let bytes = accepted.count() * DROP;
    flooder.last_error_is(BR_FAILED_REPLY, ENOSPC);
    bytes
}

fn small(code: u32) -> Message {
    of_size(144).flags(TF_ONE_WAY).code(code)
}

tests!(
    fn by_default_one_sender_can_starve_the_rest() {
        let (_server, victim) = pair();
        assert_eq!(flood(&process()), ONEWAY_SPACE);
        victim.fails(Call(0, &small(0)), ENOSPC);
    }

    fn small_calls_all_arrive_at_a_slow_server_that_is_flooded() {
        Parameter::named("oneway_share").set(50);
        let ((server, client), flooder) = (pair(), process());
        let mut arrived = Vec::new();
        for code in 0..60 {
            flood(&flooder);
            client.post(0, &small(code));
            let call = server.receive();
            arrived.push(call.code);
            server.free(&call);
        }
        arrived.extend(server.drain());
        arrived.retain(|&code| code != FLOOD);
        assert_eq!(arrived, Vec::from_iter(0..60));
    }

    fn the_share_is_exact_for_each_process_and_is_refunded() {
        Parameter::named("oneway_share").set(25);
        let (server, flooder) = pair();
        for _ in 0..2 {
            assert_eq!(flood(&flooder), ONEWAY_SPACE / 4);
            flooder.thread().fails(Call(0, &Message::oneway()), ENOSPC);
            let record = Record::all_in("failures").pop().unwrap();
            record.has(&format!("cause=oneway-share holder1_pid={}", flooder.pid()));
            assert_eq!(flood(&process()), ONEWAY_SPACE / 4);
            server.drain();
        }
    }

    fn synchronous_calls_do_not_count_and_are_not_limited() {
        Parameter::named("oneway_share").set(25);
        let (_server, client) = pair();
        client.thread().call(0, &of_size(ONEWAY_SPACE / 2));
        assert_eq!(flood(&client), ONEWAY_SPACE / 4);
        assert_eq!(client.transact(&[Call(0, &of_size(ONEWAY_SPACE / 2))]), []);
    }

    fn it_is_a_percentage_and_applies_at_once() {
        let share = Parameter::named("oneway_share");
        for value in ["101", "-1", "half"] {
            assert_eq!(share.try_set(value), Err(Errno(EINVAL)), "{value}");
        }
        let (_server, flooder) = pair();
        for (percent, more) in [(50, ONEWAY_SPACE / 2), (25, 0), (100, ONEWAY_SPACE / 2)] {
            share.set(percent);
            assert_eq!(flood(&flooder), more);
        }
    }
);
