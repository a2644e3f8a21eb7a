// SPDX-License-Identifier: GPL-2.0

//! Runs the program on folders and files of logs.

use std::{
    fs,
    io::{BufRead, BufReader},
    os::fd::{FromRawFd, OwnedFd},
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    ptr,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use serde_json::Value;

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_binderctl");

/// These commands work on the logs of any driver.
pub const COMMANDS: [&str; 4] = ["waits", "failures", "top", "graph"];

pub struct Folder(pub PathBuf);

impl Folder {
    pub fn new(files: &[(&str, impl AsRef<[u8]>)]) -> Self {
        static FOLDERS: AtomicU32 = AtomicU32::new(0);
        let name = format!("logs-{}-{}", std::process::id(), FOLDERS.fetch_add(1, Relaxed));
        let folder = Self(std::env::temp_dir().join(name));
        fs::create_dir(&folder.0).unwrap();
        files.iter().for_each(|(name, text)| fs::write(folder.0.join(name), text).unwrap());
        folder
    }

    /// A sample, each of whose files has been through `change`.
    pub fn of(sample: &str, change: impl Fn(String) -> Vec<u8>) -> Self {
        let folder = Self::new(&[("README", "")]);
        for file in fs::read_dir(Path::new("tests/samples").join(sample)).unwrap().flatten() {
            let text = change(fs::read_to_string(file.path()).unwrap());
            fs::write(folder.0.join(file.file_name()), text).unwrap();
        }
        folder
    }

    /// The logs are the folder, unless the arguments name a file in it.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = Command::new(PROGRAM);
        command.args(arguments.split(' ')).current_dir(&self.0);
        if !arguments.contains("--logs") {
            command.arg("--logs").arg(&self.0);
        }
        command.env_clear().env("LANG", "C.UTF-8");
        command
    }

    pub fn run(&self, arguments: &str) -> Output {
        self.command(arguments).output().unwrap()
    }

    #[track_caller]
    pub fn text(&self, arguments: &str) -> String {
        let output = self.run(arguments);
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    /// Runs a line of shell in the folder, with the program on the `PATH`.
    #[track_caller]
    pub fn shell(&self, line: &str) -> String {
        let path = format!("{}:/usr/bin", Path::new(PROGRAM).parent().unwrap().display());
        let mut shell = Command::new("bash");
        shell.args(["-eo", "pipefail", "-c", line]).current_dir(&self.0).env("PATH", path);
        let output = shell.env("LANG", "C.UTF-8").env_remove("LC_ALL").output().unwrap();
        assert!(output.status.success(), "{line}: {output:?}");
        String::from_utf8(output.stdout).unwrap()
    }

    pub fn complaints(&self, arguments: &str) -> String {
        String::from_utf8(self.run(arguments).stderr).unwrap()
    }

    #[track_caller]
    pub fn json(&self, command: &str) -> Value {
        serde_json::from_str(&self.text(&format!("{command} --json"))).unwrap()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        fs::remove_dir_all(&self.0).unwrap();
    }
}

pub fn sample(name: &str) -> Folder {
    Folder::of(name, String::into_bytes)
}

/// What the command writes to a terminal of 80 columns.
pub fn on_a_terminal(mut command: Command) -> String {
    let (mut master, mut slave) = (0, 0);
    let size = libc::winsize { ws_row: 24, ws_col: 80, ws_xpixel: 0, ws_ypixel: 0 };
    // SAFETY: The pointers outlive the call, which makes two new fds.
    let (master, slave) = unsafe {
        assert_eq!(libc::openpty(&mut master, &mut slave, ptr::null_mut(), ptr::null(), &size), 0);
        for fd in [master, slave] {
            libc::fcntl(fd, libc::F_SETFD, libc::FD_CLOEXEC);
        }
        (fs::File::from_raw_fd(master), OwnedFd::from_raw_fd(slave))
    };
    let mut child = command.stdout(slave).stderr(Stdio::null()).spawn().unwrap();
    drop(command);
    let lines: Vec<_> = BufReader::new(master).lines().map_while(Result::ok).collect();
    assert!(child.wait().unwrap().success());
    lines.join("\n")
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "no {part:?} in\n{text}");
}

#[track_caller]
pub fn assert_lacks(text: &str, part: &str) {
    assert!(!text.contains(part), "{part:?} in\n{text}");
}

/// Returns a record of `waits` for a call. Each party is `name:pid:tid`, and `more` comes first, so
/// that its fields count.
pub fn call(id: u32, from: &str, to: &str, age_ms: u64, more: &str) -> String {
    let party = |role, party: &str| {
        let [name, pid, tid] = Vec::from_iter(party.split(':'))[..] else { panic!("{party}") };
        format!("{role}_pid={pid} {role}_tid={tid} {role}_name={name}")
    };
    let (state, starved) = if to.ends_with(":0") { ("queued", 1) } else { ("handling", 0) };
    format!(
        "{more} kind=call id={id} context=binder {} {} node={id} code=3 age_ms={age_ms} state={state} \
         chain=1:1>2:2 starved={starved} deadlock=0\n",
        party("from", from),
        party("to", to),
    )
}

/// Returns a record of `failures` for a call from `app` to `server`, likewise.
pub fn failure(more: &str) -> String {
    format!(
        "{more} time=9.5 id=7 kind=call context=binder from_pid=40 from_tid=40 from_name=app to_pid=20 \
         to_tid=0 to_name=server node=5 code=2 size=300000 result=BR_FAILED_REPLY errno=28\n"
    )
}
