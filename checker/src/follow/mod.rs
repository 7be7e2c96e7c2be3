//! Checks traces as they grow, in bounded memory. Shared with the `disco` command; not a stable API.
//!
//! 1. A *horizon* is a time before which every call that began has been read. What ended before it is judged, with
//!    the writes that began before it. No later record can mend a violation there.
//! 2. Each key has a *certificate*: the state after some linearization of its committed past. New operations that
//!    can go on from that state are linearizable, however much has been forgotten.
//! 3. Each key also has *evidence*: recent operations, less only what could not excuse a read. Alarms come from it
//!    alone, since a certificate may have made an unlucky choice.
//! 4. What neither settles is counted by [`Cause`], and makes the verdict undecided.

mod certificate;
mod files;
mod intake;
mod judge;
mod key;
mod keys;
mod outcome;
mod source;
mod suspects;
mod tail;
mod view;
mod witness;

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub use outcome::{Event, Summary};

use crate::history::{DAWN, NEVER};
use crate::limits::{EVIDENCE_PER_KEY, FOLLOW_BYTES, LATENESS, POLL_BYTES};
use crate::report::nothing_to_check;
use crate::{Initial, InputError};
use files::{Files, Horizons};
use intake::WaitingRange;
use keys::Keys;
use outcome::Cause;
use suspects::Suspects;

/// How often versions are checked ahead of a horizon that lags.
const PEEK_INTERVAL: Duration = Duration::from_secs(1);

/// How to follow.
#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// As [`Checker::skew_nanos`](crate::Checker::skew_nanos).
    pub skew: i64,
    /// What keys held before the traces began.
    pub initial: Initial,
    /// In a file with no marks, a record appears within this time of its call's start.
    pub lateness: Duration,
    /// The bytes of operations and keys that may be held.
    pub memory: usize,
    /// The judged operations that a key keeps as evidence, memory allowing.
    pub evidence: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            skew: 0,
            initial: Initial::Absent,
            lateness: LATENESS,
            memory: FOLLOW_BYTES,
            evidence: EVIDENCE_PER_KEY,
        }
    }
}

/// What one look at the files found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Polled {
    /// There were new records other than marks.
    pub active: bool,
    /// There is more to read now.
    pub behind: bool,
    /// Every input is a pipe that has been closed.
    pub ended: bool,
}

/// Follows files, folders of `*.jsonl` files, and pipes.
pub struct Follower {
    settings: Settings,
    files: Files,
    keys: Keys,
    ranges: Vec<WaitingRange>,
    suspects: Suspects,
    summary: Summary,
    /// The furthest that each horizon has been.
    reached: Horizons,
    /// No write that is missing from the traces began before this.
    lost_from: i64,
    /// Whether a write has come later than the lateness allows, so that it can no longer be relied on.
    overdue: bool,
    /// The latest time and the bytes of each piece of input that is not yet judged.
    backlog: Vec<(i64, usize)>,
    /// When to peek next, and the latest time that had been read at the last peek.
    peek: (Duration, i64),
}

impl Follower {
    /// Reads nothing yet. A path need not exist, and `-` is stdin.
    pub fn new(paths: Vec<PathBuf>, settings: Settings) -> Self {
        Self {
            settings,
            files: Files::new(paths, settings),
            keys: Keys::new(settings),
            ranges: Vec::new(),
            suspects: Suspects::default(),
            summary: Summary::default(),
            reached: Horizons::all(DAWN),
            lost_from: NEVER,
            overdue: false,
            backlog: Vec::new(),
            peek: (PEEK_INTERVAL, DAWN),
        }
    }

    /// Reads a bounded amount, and judges what it can. `now` is on any clock that never goes back.
    pub fn poll(&mut self, now: Duration) -> Result<Polled, InputError> {
        let polled = self.read(now)?;
        let mut horizons = self.files.horizons(now, false);
        horizons.judged = horizons.judged.max(self.reached.judged).max(self.forced_horizon());
        self.advance(horizons);
        if now >= self.peek.0 {
            let began = Instant::now();
            self.check_versions_before(self.peek.1);
            self.peek = (now + PEEK_INTERVAL.max(4 * began.elapsed()), self.files.latest());
        }
        Ok(polled)
    }

    /// The operations that have been read.
    pub fn operations(&self) -> u64 {
        self.summary.operations
    }

    /// Takes the violations and warnings that have come since the last call.
    pub fn events(&mut self) -> Vec<Event> {
        std::mem::take(&mut self.summary.events)
    }

    /// Judges all that is left. `complete` says that the files with no marks will not grow again.
    pub fn finish(mut self, now: Duration, complete: bool) -> Result<(Vec<Event>, Summary), InputError> {
        let behind = self.read(now)?.behind;
        self.files.note_unread(behind, &mut self.summary)?;
        let horizons = self.files.horizons(now, complete && !behind);
        self.advance(Horizons { judged: NEVER, ..horizons });
        self.suspects.dismiss(|_| true, &mut self.summary);
        if self.summary.ignored == self.summary.operations {
            self.summary.warn(nothing_to_check(self.summary.ignored > 0));
        }
        Ok((self.events(), self.summary))
    }

    fn read(&mut self, now: Duration) -> Result<Polled, InputError> {
        self.files.look(now, &mut self.summary)?;
        let (mut left, mut active) = (POLL_BYTES.min(self.settings.memory / 32).max(1), false);
        while left > 0
            && let Some(piece) = self.files.read(left, now, &mut self.summary)?
        {
            left = left.saturating_sub(piece.bytes);
            active |= piece.active;
            self.admit(piece);
        }
        Ok(Polled { active, behind: left == 0, ended: self.files.have_ended() })
    }

    /// How far to judge, ready or not, so that what waits fits in its half of the memory.
    fn forced_horizon(&mut self) -> i64 {
        self.backlog.retain(|&(latest, _)| latest >= self.reached.judged);
        let mut waiting: usize = self.backlog.iter().map(|piece| piece.1).sum();
        if waiting <= self.settings.memory / 2 {
            return DAWN;
        }
        self.backlog.sort_unstable();
        let enough = self.backlog.iter().find(|&&(_, bytes)| {
            waiting -= bytes;
            waiting <= self.settings.memory / 8 * 3
        });
        enough.map_or(DAWN, |&(latest, _)| latest.saturating_add(1))
    }

    fn advance(&mut self, mut horizons: Horizons) {
        if self.overdue {
            horizons.trusted = horizons.proved;
        }
        self.reached = self.reached.max(horizons);
        self.expand_ranges();
        self.judge_due_keys(horizons.trusted);
        for finding in self.suspects.confirmed(horizons, &mut self.summary) {
            self.convict(finding);
        }
        let unjudged = self.keys.evict();
        self.summary.skip(Cause::Memory, unjudged, || "keys were forgotten before they were checked".into());
    }
}
