//! Keeps glibc's allocator from holding much more than the server uses (I12).
//!
//! It gives threads arenas of their own, and each keeps what was freed in it. With long keys that doubled what is resident.
#![allow(unsafe_code, reason = "to declare two functions that take no pointer")]

use std::ffi::c_int;
use std::num::NonZero;
use std::thread;
use std::time::Instant;

use disco_proto::timing::HOUSEKEEPING;

const M_ARENA_MAX: c_int = -8;
const BUDGET_AN_ARENA: u64 = 16 << 20;
/// glibc's own limit.
const ARENAS_A_CORE: usize = 8;
/// Of the budget. The rest is for the pages of the program, and for what is allocated between two trims.
const TRIM_FROM_SIXTEENTHS: u64 = 13;
/// Trimming holds up other threads, so it takes at most one part in this many of the time.
const TRIM_SHARE: u32 = 20;

unsafe extern "C" {
    safe fn mallopt(option: c_int, value: c_int) -> c_int;
    safe fn malloc_trim(keep_bytes: usize) -> c_int;
}

/// For the life of the process. Call it before many threads have started.
pub fn keep_near(budget: u64) -> std::io::Result<()> {
    let most = thread::available_parallelism().map_or(1, NonZero::get) * ARENAS_A_CORE;
    mallopt(M_ARENA_MAX, ((budget / BUDGET_AN_ARENA) as usize).clamp(2, most) as c_int);
    let trim = move || {
        loop {
            let started = Instant::now();
            if resident_bytes().is_some_and(|resident| resident > budget / 16 * TRIM_FROM_SIXTEENTHS) {
                malloc_trim(0);
            }
            thread::sleep(HOUSEKEEPING.max(started.elapsed() * TRIM_SHARE));
        }
    };
    thread::Builder::new().name("disco-trim".to_owned()).spawn(trim).map(drop)
}

/// Without the pages of the program itself, which no trim frees.
fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib = status.lines().find_map(|line| line.strip_prefix("RssAnon:"))?;
    Some(kib.trim_end_matches("kB").trim().parse::<u64>().ok()? << 10)
}
