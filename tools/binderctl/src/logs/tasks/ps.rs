// SPDX-License-Identifier: GPL-2.0

//! The `ps` section of a bug report, whose columns differ with the version of Android.

use super::{state_letter, ProcessFacts, Tasks, ThreadFacts};
use crate::{logs::lines, name::Name};

pub(super) fn parse(text: &str, tasks: &mut Tasks) {
    let mut rows = lines(text).map(|line| Vec::from_iter(line.split_whitespace()));
    let Some(mut heading) = rows.find(|row| row.contains(&"PID")) else { return };
    // Android 7 has no title over the state, and gives a thread's id as its `PID`.
    if !heading.contains(&"S") && heading.contains(&"PC") {
        heading.insert(heading.len() - 1, "S");
    }
    let column = |title| heading.iter().position(|&own| own == title);
    let [pid, tid, user, wchan, state] = ["PID", "TID", "USER", "WCHAN", "S"].map(column);
    let has_time = heading.ends_with(&["TIME", "CMD"]);
    for row in rows {
        let cell = |column: Option<usize>| row.get(column?).copied();
        let Some(pid) = cell(pid).and_then(|pid| pid.parse().ok()) else { continue };
        let tid = cell(tid).and_then(|tid| tid.parse().ok()).unwrap_or(pid);
        // A name may have spaces, and the columns before the time may be blank.
        let time = row.iter().position(|cell| is_time(cell)).filter(|_| has_time);
        let name_at = time.map_or(heading.len() - 1, |time| time + 1).min(row.len() - 1);
        let name = Name::from(row[name_at..].join(" ").as_str());
        let thread = ThreadFacts {
            name: name.clone(),
            state: cell(state).and_then(state_letter),
            wchan: cell(wchan).filter(|&wchan| wchan != "0").unwrap_or_default().into(),
        };
        tasks.threads.get_mut().insert(tid, thread);
        if tid == pid {
            let facts = ProcessFacts { name, uid: cell(user).and_then(uid), ..Default::default() };
            tasks.processes.get_mut().insert(pid, facts);
        }
    }
}

fn is_time(cell: &str) -> bool {
    cell.contains(':') && cell.bytes().all(|byte| byte.is_ascii_digit() || b":-.".contains(&byte))
}

/// Android spells the uid of app A of user U as `uU_aA`.
fn uid(user: &str) -> Option<u32> {
    match user {
        "root" => Some(0),
        "system" => Some(1000),
        _ => user.parse().ok().or_else(|| {
            let (user, app) = user.strip_prefix('u')?.split_once("_a")?;
            let (user, app) = (user.parse::<u32>().ok()?, app.parse::<u16>().ok()?);
            user.checked_mul(100_000)?.checked_add(10_000 + u32::from(app))
        }),
    }
}
