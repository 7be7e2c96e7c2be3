//! The loop of a follower: it reads, files each record under its keys, and judges the keys that are due.

mod intake;
mod judge;
mod ranges;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use self::ranges::WaitingRange;
use super::files::Files;
use super::horizons::Horizons;
use super::keys::Keys;
use super::outcome::{Cause, Event, Summary};
use super::settings::Settings;
use super::unconfirmed::Unconfirmed;
use super::watchers::Watchers;
use crate::history::{EARLIEST, NEVER};
use crate::input::InputError;
use crate::limits::POLL_BYTES;
use crate::report::nothing_to_check;

/// How often versions are checked ahead of a horizon that lags.
const PEEK_INTERVAL: Duration = Duration::from_secs(1);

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
    /// Range deletes that may cover keys that are still to appear.
    deletes: Vec<WaitingRange>,
    /// The latest end of a count or a range delete that waits for keys no longer.
    expanded_until: i64,
    /// Whether it has warned of bounds in a record of format 1.
    warned_of_bounds: bool,
    watchers: Watchers,
    unconfirmed: Unconfirmed,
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
            deletes: Vec::new(),
            expanded_until: EARLIEST,
            warned_of_bounds: false,
            watchers: Watchers::new(settings),
            unconfirmed: Unconfirmed::default(),
            summary: Summary::default(),
            reached: Horizons::all(EARLIEST),
            lost_from: NEVER,
            overdue: false,
            backlog: Vec::new(),
            peek: (PEEK_INTERVAL, EARLIEST),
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
            self.peek = (now + PEEK_INTERVAL.max(4 * began.elapsed()), self.files.latest);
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
        self.unconfirmed.discard(|_| true, &mut self.summary);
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
            return EARLIEST;
        }
        self.backlog.sort_unstable();
        let enough = self.backlog.iter().find(|&&(_, bytes)| {
            waiting -= bytes;
            waiting <= self.settings.memory / 8 * 3
        });
        enough.map_or(EARLIEST, |&(latest, _)| latest.saturating_add(1))
    }

    fn advance(&mut self, mut horizons: Horizons) {
        if self.overdue {
            horizons.trusted = horizons.proved;
        }
        self.reached = self.reached.join(horizons, i64::max);
        self.expand_ranges();
        self.judge_due_keys(horizons.trusted);
        for finding in self.unconfirmed.confirmed(horizons, &mut self.summary) {
            self.raise_alarm(finding);
        }
        let unjudged = self.keys.evict();
        self.summary.skip(Cause::Memory, unjudged, || "keys were forgotten before they were checked".into());
    }
}
