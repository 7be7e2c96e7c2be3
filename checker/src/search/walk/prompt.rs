//! A walk for long histories with many unknown outcomes. It can find a linearization, but never rule one out.
//!
//! It supposes that each write of unknown outcome took effect soon or never, as nearly all do. Old ones pile up, until
//! they seem to explain any wrong turn. At a dead end it looks around, and then tries [pins](crate::search::pins).

use std::cmp::Ordering;

use itertools::iproduct;

use super::{Ending, QUICK_RETRIES, Walk};
use crate::budget::Spent;
use crate::search::pins::{Pin, Pins};
use crate::search::position::Latest;

/// The optional steps of each key that it considers, and how many when it is at a dead end.
pub const PROMPT: Latest = Latest { count: 3, steps: 2_048 };
const LESS_PROMPT: [Latest; 6] = [PROMPT, latest(3), latest(6), latest(12), latest(32), latest(256)];
/// The moves in a row that get no further, after which it is at a dead end.
const PATIENCE: u64 = 125;
/// The pins that are tried at one dead end, and how many dead ends may wait for each other.
const PINS: usize = 12;
const NESTING: u32 = 4;
/// For each unit of effort: the frames that a pin may undo, and the moves that one dead end may cost.
const PIN_REACH: u64 = 16;
const PIN_MOVES: u64 = 128;

const fn latest(count: usize) -> Latest {
    Latest { count, steps: u32::MAX }
}

impl Walk<'_> {
    pub fn run_promptly(&mut self, effort: u64) -> Result<bool, Spent> {
        (self.position.latest, self.position.pins) = (Some(PROMPT), Pins::new(self.position.problem));
        while self.run(PATIENCE)? != Ending::Linearized {
            let limit = self.moves_made.saturating_add(effort.saturating_mul(PIN_MOVES));
            if !self.pass(effort, limit, NESTING)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Tries everything to pass the dead end.
    fn pass(&mut self, effort: u64, limit: u64, nesting: u32) -> Result<bool, Spent> {
        let goal = self.dead_end.due;
        if self.mend(effort, limit, nesting)? {
            return Ok(true);
        }
        // The pins that failed may have left it anywhere before the dead end.
        let effort = if nesting == NESTING { effort } else { effort / 8 };
        while self.run(PATIENCE)? != Ending::Linearized && self.dead_end.due <= goal {
            if !self.widen(effort, &LESS_PROMPT)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Tries to pass the dead end with a short look around, and then with pins, until `limit` moves have been made.
    fn mend(&mut self, effort: u64, limit: u64, nesting: u32) -> Result<bool, Spent> {
        let goal = self.dead_end.due;
        if self.widen(0, &LESS_PROMPT[..1])? {
            return Ok(true);
        }
        let (problem, mut earliest) = (self.position.problem, None::<Pin>);
        for pin in
            std::mem::take(&mut self.dead_end.pins).into_iter().take(if nesting > 0 { PINS } else { 0 })
        {
            let rivals = self.position.pins.rivals(pin, problem);
            rivals.iter().for_each(|&rival| self.position.pins.remove(rival, problem));
            self.position.pins.insert(pin, problem);
            let since = earliest.replace(pin).map_or(pin.since, |failed| failed.since.min(pin.since));
            self.rewind(since, effort);
            while self.moves_made < limit {
                self.run(PATIENCE)?;
                let gets_on = match self.dead_end.due.cmp(&goal) {
                    Ordering::Less => self.pass(effort, limit, nesting - 1)?,
                    // A step may have several tests that need pins.
                    Ordering::Equal => self.mend(effort, limit, nesting - 1)?,
                    Ordering::Greater => return Ok(true),
                };
                if !gets_on {
                    break;
                }
            }
            self.position.pins.remove(pin, problem);
            rivals.into_iter().for_each(|rival| self.position.pins.insert(rival, problem));
        }
        if let Some(failed) = earliest {
            self.rewind(failed.since, effort);
        }
        Ok(false)
    }

    /// At a position from which no certain step leads on.
    pub(super) fn note_pins(&mut self) {
        if self.dead_end.pins.len() < PINS {
            let mut pins = std::mem::take(&mut self.position.pins);
            let mut found = pins.propose(&self.position, &self.chooser.stuck);
            self.position.pins = pins;
            found.retain(|pin| !self.dead_end.pins.contains(pin));
            self.dead_end.pins.append(&mut found);
        }
    }

    /// Goes back to before `step` started, and forgets how far it had been.
    fn rewind(&mut self, step: u32, effort: u64) {
        let nearest = self.frames.len().saturating_sub(effort.saturating_mul(PIN_REACH) as usize);
        let depth = self.frames.partition_point(|frame| frame.mark.admitted <= step).saturating_sub(1);
        self.dead_end.depth = depth.max(nearest);
        self.dead_end.steps.clear();
        self.go_back(0, None);
    }

    /// Tries to pass the dead end with ever more effort, and ever more of the `latest` optional steps.
    fn widen(&mut self, effort: u64, latest: &[Latest]) -> Result<bool, Spent> {
        let furthest = self.dead_end.due;
        let efforts =
            std::iter::successors(Some(4 * PATIENCE), |tried| Some(tried * 8).filter(|&next| next <= effort));
        for (effort, &latest) in iproduct!(efforts, latest) {
            self.position.latest = Some(latest);
            for distance in [8, 32, 128] {
                let Some(back) = self.go_back(distance, None) else { return Ok(false) };
                self.run(effort + 4 * back)?;
                if self.dead_end.due > furthest {
                    return Ok(true);
                }
            }
            if self.retry(QUICK_RETRIES + effort / 256)? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
