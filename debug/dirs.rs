// SPDX-License-Identifier: GPL-2.0

//! The directories of logs, and which processes have a file in their `proc/`.

use super::{view::View, Log, Text, FILES};
use crate::{
    defs::Pid,
    process::{driver::Driver, mount::Mount, registry::Processes, Process},
    record::history::LocalHistory,
    sys::{
        debugfs,
        heap::{self, RBTree, Vec},
        prelude::*,
        sync::{new_mutex, Mutex},
        text::{CName, Dir},
    },
};

pub(crate) const PROC: &[u8] = b"proc";

/// Adds every file but those of `proc/`.
fn add_files<F: Dir<Text>>(view: &View, dir: &F) -> Result<Vec<F::File>> {
    let mut files = Vec::new();
    for (name, log) in FILES {
        files.push(dir.file(&CName::new(name), Text::Log(view.clone(), log))?)?;
    }
    Ok(files)
}

/// `binder_logs/` of one binderfs. Its `proc/` has the processes that have opened that mount's
/// devices, and is worked out for each reader.
pub(crate) struct MountLogs<F: Dir<Text>> {
    pub(crate) mount: Arc<Mount>,
    view: View,
    _files: Vec<F::File>,
}

impl<F: Dir<Text>> MountLogs<F> {
    pub(crate) fn new(driver: &Arc<Driver>, is_local: bool, dir: &F) -> Result<Self> {
        let history = is_local.then(LocalHistory::new).transpose()?;
        let mount = Mount::new(history.clone())?;
        let view = match history {
            Some(history) => View::Local(mount.clone(), history),
            None => View::Global(driver.clone()),
        };
        Ok(Self {
            _files: add_files(&view, dir)?,
            mount,
            view,
        })
    }

    /// Returns the names in `proc/`, in ascending order.
    pub(crate) fn pids(&self) -> Result<Vec<u32>> {
        let (mut pids, mut last) = (Vec::new(), 0);
        for process in Processes::all(&*self.mount)
            .killable()
            .filter(|it| !it.is_dead())
        {
            match self.view.pid(process.pid) {
                pid if pid == 0 || pid == last => {}
                pid => {
                    pids.push(pid as u32)?;
                    last = pid;
                }
            }
        }
        pids.sort_by_key(|&pid| pid);
        Ok(pids)
    }

    pub(crate) fn file_of(&self, pid: u32) -> Option<Text> {
        let pid = Pid::try_from(pid).ok()?;
        let host_pid = self.view.host_pid(pid);
        let is_open = |process: Arc<Process>| !process.is_dead();
        Processes::of_pid(&*self.mount, host_pid)
            .killable()
            .any(is_open)
            .then(|| Text::Log(self.view.clone(), Log::Process(pid)))
    }
}

/// `binder/` in debugfs.
#[pin_data]
pub(crate) struct Logs {
    view: View,
    /// The files in `proc/`, each with the number of processes that it is there for.
    #[pin]
    listed: Mutex<RBTree<Pid, (usize, debugfs::File<Text>)>>,
    processes: debugfs::Dir,
    _files: Vec<debugfs::File<Text>>,
}

impl Logs {
    pub(crate) fn new(driver: &Arc<Driver>, dir: &debugfs::Dir) -> Result<Arc<Self>> {
        let view = View::Global(driver.clone());
        let files = add_files(&view, dir)?;
        let logs = try_pin_init!(Self {
            view,
            listed <- new_mutex!(RBTree::new(), "binder::logs"),
            processes: Dir::<Text>::subdir(dir, &CName::new(PROC))?,
            _files: files,
        });
        Arc::pin_init(logs, heap::flags())
    }
}

/// Keeps `proc/<pid>` in debugfs.
pub(crate) struct Listing {
    logs: Arc<Logs>,
    pid: Pid,
}

impl Listing {
    pub(crate) fn new(logs: &Arc<Logs>, pid: Pid) -> Result<Self> {
        let mut listed = logs.listed.lock();
        if let Some((count, _)) = listed.get_mut(&pid) {
            *count += 1;
        } else {
            let text = Text::Log(logs.view.clone(), Log::Process(pid));
            let file = logs.processes.file(&CName::of_number(pid), text)?;
            listed.try_create_and_insert(pid, (1, file), heap::flags())?;
        }
        Ok(Self {
            logs: logs.clone(),
            pid,
        })
    }
}

impl Drop for Listing {
    fn drop(&mut self) {
        let mut listed = self.logs.listed.lock();
        match listed.get_mut(&self.pid) {
            Some((count @ 2.., _)) => *count -= 1,
            _ => drop(listed.remove(&self.pid)),
        }
    }
}
