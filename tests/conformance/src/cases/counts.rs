// SPDX-License-Identifier: GPL-2.0

//! The object counts of a process that lives on. Its release would hide a count that has drifted.

use crate::support::*;
use binder_client::counts::Counts;

tests!(
    fn a_thread_takes_its_unread_completions_with_it() {
        let (server, client) = pair();
        let completions = || Counts::read().of("transaction_complete");
        let before = completions();
        for unread in 1..=3 {
            client.write(&vec![Call(0, &Message::oneway()); unread]);
            assert_eq!(completions(), before + unread as i64);
            client.thread_exit().unwrap();
            assert_eq!(completions(), before);
            assert_eq!(server.drain().len(), unread);
        }
    }
);
