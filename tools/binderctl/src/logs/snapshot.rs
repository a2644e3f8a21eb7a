// SPDX-License-Identifier: GPL-2.0

//! Writes all the logs, with the names that go with them, as one text that `--logs` reads.

use std::io::Write;

use super::{
    copy::{Files, PARTIAL_STATE, UNMARKED_LOG},
    lines,
    party::RunState,
    Logs, FILES,
};
use crate::error::Result;

impl Logs {
    pub fn save(&mut self, out: &mut impl Write) -> Result {
        let names = Vec::from_iter(FILES.into_iter().chain([PARTIAL_STATE, UNMARKED_LOG]));
        // The files are read once, so that the names are those of the very records that are saved.
        let mut files = self.files.clone().unwrap_or_default();
        for name in FILES {
            files.extend(self.read(name)?.map(|text| (name, text)));
        }
        if !names.iter().any(|name| files.contains_key(name)) {
            return Err(self.lacks("binder logs"));
        }
        self.tasks();
        self.read_saved_names();
        self.files = Some(files.clone());
        self.look_up_all();

        writeln!(out, "== binderctl {} snapshot", env!("CARGO_PKG_VERSION"))?;
        let mut saved = Files::from([
            ("tasks", self.tasks().save().into()),
            ("names", self.naming.save().into()),
        ]);
        saved.extend(files.into_iter().filter(|(name, _)| names.contains(name)));
        for name in ["tasks", "names"].iter().chain(&names) {
            let Some(text) = saved.get(name) else { continue };
            writeln!(out, "------ BINDER {} ------", name.to_uppercase().replace('_', " "))?;
            for line in text.lines().filter(|line| lines(line).next().is_some()) {
                // A call's first bytes are private. `names` has the interface that they name.
                let fields = line.split(' ').filter(|field| !field.starts_with("head="));
                writeln!(out, "{}", Vec::from_iter(fields).join(" "))?;
            }
        }
        // A snapshot that has been cut off would otherwise pass for one that is whole.
        writeln!(out, "------ END OF SNAPSHOT ------")?;
        Ok(out.flush()?)
    }

    /// Looks up all that any command could ask. A file that is missing has nothing to look up.
    fn look_up_all(&self) {
        _ = self.waits();
        for mut failure in self.failures().into_iter().flatten() {
            self.name_failure(&mut failure);
        }
        for mut slow in self.slow_calls().into_iter().flatten() {
            self.name_past(&mut slow.transaction, Some(slow.time));
        }
        for process in self.processes().into_iter().flatten() {
            if process.party.state == RunState::Exited {
                self.keepers(&process.context);
            }
        }
        for thread in self.holdings().into_iter().flat_map(|holdings| holdings.threads) {
            self.tasks().thread(thread.pid, thread.tid);
        }
        self.service_of(0);
    }
}
