// SPDX-License-Identifier: GPL-2.0

//! Processes that have the device open and mapped, and take no part.

use super::app::MAX_THREADS;
use crate::server::pipe;
use binder_client::Child;
use std::io::{Read, Write};
use std::thread;

const SIZE: usize = 1000;

#[derive(Default)]
pub struct Crowd(Vec<Child>);

impl Crowd {
    /// Starts the processes for a row whose name ends in `-crowd`, and ends them for any other.
    pub fn resize_for(&mut self, row: &str) {
        if !row.ends_with("-crowd") {
            return self.0.clear();
        }
        let [mut ready, report] = pipe();
        while self.0.len() < SIZE {
            self.0.push(Child::fork(|| {
                let _binder = super::open(MAX_THREADS);
                (&report).write_all(&[0]).unwrap();
                loop {
                    thread::park();
                }
            }));
            ready.read_exact(&mut [0]).unwrap();
        }
    }
}
