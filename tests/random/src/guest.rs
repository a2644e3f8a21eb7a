// SPDX-License-Identifier: GPL-2.0

//! A guest with a player in it, as seen from outside.

use crate::scenario::Scenario;
use binder_client::os::wait_until;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{self, Child, Command};
use std::{env, fs};

pub struct Booting {
    driver: String,
    script: Child,
    listener: UnixListener,
}

impl Booting {
    pub fn start(script: &str, driver: &str, role: &str) -> Self {
        let socket = env::temp_dir().join(format!("binder-random-{}-{role}", process::id()));
        let listener = UnixListener::bind(&socket).expect("making a socket");
        listener.set_nonblocking(true).unwrap();
        let script = Command::new(script).arg(driver).arg(&socket).spawn().expect(script);
        Self { driver: driver.into(), script, listener }
    }

    /// `None` if the guest ends before its player is ready.
    pub fn finish(mut self) -> Option<Guest> {
        let mut connection = None;
        wait_until(|| {
            connection = self.listener.accept().ok();
            connection.is_some() || self.script.try_wait().unwrap().is_some()
        });
        let _ = fs::remove_file(self.listener.local_addr().ok()?.as_pathname()?);
        let port = BufReader::new(connection?.0);
        let mut guest = Guest { driver: self.driver, script: self.script, port };
        guest.answer().map(|_| guest)
    }
}

pub struct Guest {
    pub driver: String,
    script: Child,
    port: BufReader<UnixStream>,
}

impl Guest {
    /// If the guest has ended, [`Guest::answer`] says so.
    pub fn ask(&mut self, request: &str, scenario: &Scenario) {
        let _ = writeln!(self.port.get_mut(), "{request} {}", scenario.encode());
    }

    /// The lines up to an empty one, or `None` if the guest ends first.
    pub fn answer(&mut self) -> Option<Vec<String>> {
        let mut lines = Vec::new();
        loop {
            match (&mut self.port).lines().next()?.ok()? {
                line if line.is_empty() => return Some(lines),
                line => lines.push(line),
            }
        }
    }

    /// Returns whether the player ended well and the kernel log was clean.
    pub fn shut_down(&mut self) -> bool {
        let _ = writeln!(self.port.get_mut(), "quit");
        self.script.wait().unwrap().success()
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.shut_down();
    }
}
