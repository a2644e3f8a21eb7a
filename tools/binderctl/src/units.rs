// SPDX-License-Identifier: GPL-2.0

//! Figures, as people read them.

pub fn duration(milliseconds: u64) -> String {
    let (seconds, minutes) = (milliseconds / 1000, milliseconds / 60_000);
    match seconds {
        0 => format!("{milliseconds} ms"),
        1..60 => format!("{seconds}.{} s", milliseconds / 100 % 10),
        60..3600 => format!("{minutes} min {} s", seconds % 60),
        _ => format!("{} h {} min", minutes / 60, minutes % 60),
    }
}

pub fn microseconds(microseconds: u64) -> String {
    match microseconds {
        0..1000 => format!("{microseconds} us"),
        1000..10_000 => format!("{}.{} ms", microseconds / 1000, microseconds / 100 % 10),
        _ => duration(microseconds / 1000),
    }
}

/// Returns the seconds of a clock. The logs' times are those of `CLOCK_MONOTONIC`.
pub fn clock(id: libc::clockid_t) -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: The pointer is to a `timespec`.
    unsafe { libc::clock_gettime(id, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

/// Says how long ago a time of the logs was, or without `now` gives it as it is.
pub fn moment(time: f64, now: Option<f64>) -> String {
    match now {
        Some(now) => format!("{} ago", duration(((now - time) * 1000.0) as u64)),
        None => format!("{time:.3}"),
    }
}

/// `1 call`, `1,024 calls`. Sizes are exact too, because a message may miss by a few bytes.
pub fn count(number: u64, noun: &str) -> String {
    let mut digits = number.to_string();
    for place in (1..digits.len()).rev().skip(2).step_by(3) {
        digits.insert(place, ',');
    }
    format!("{digits} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn bytes(number: u64) -> String {
    count(number, "byte")
}

/// `a`, `a and b`, `a, b and c`.
pub fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    match items.split_last() {
        Some((last, rest @ [_, ..])) => format!("{} and {last}", rest.join(", ")),
        _ => items.concat(),
    }
}
