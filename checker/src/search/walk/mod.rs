//! The depth-first search. From each position it tries certain steps first, and optional ones only if those fail.

mod prompt;

use fastrand::Rng;

use super::lookahead;
use super::memo::Memo;
use super::moves::{Chooser, Optional};
use super::pins::Pin;
use super::position::{Done, Mark, Move, Position};
use super::problem::{Problem, absent_slot};
use super::relevance::is_detour;
use crate::budget::Spent;
use crate::history::{EARLIEST, KeyId};
pub use prompt::PROMPT;

/// The most blockers that a dead end names.
const BLOCKERS: usize = 16;
/// Most dead ends in a linearizable history yield to this many, which cost less than a refutation.
pub const QUICK_RETRIES: u64 = 20;

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Linearized,
    Exhausted,
    Stalled,
}

/// The furthest that a walk got.
pub struct DeadEnd {
    due: u32,
    depth: usize,
    pub time: i64,
    /// The step that it could not do, then later steps that were in its way.
    pub steps: Vec<u32>,
    /// What a prompt walk might try.
    pins: Vec<Pin>,
}

pub struct Linearization {
    pub steps: Vec<Done>,
    /// Each with the number of steps before it.
    pub expiries: Vec<(usize, KeyId)>,
}

struct Frame {
    mark: Mark,
    first_move: usize,
    next_move: usize,
    tried_optional: bool,
    reached_by_optional: bool,
}

pub struct Walk<'a> {
    position: Position<'a>,
    chooser: Chooser,
    memo: Memo,
    frames: Vec<Frame>,
    moves: Vec<Move>,
    /// For each touch of the move that is being tried, its key's highest version before it.
    floors: Vec<u32>,
    thorough: bool,
    /// Set while the walk guesses its way around a dead end.
    retry: Option<Rng>,
    /// Until it is past that dead end, it keeps this many frames.
    kept_frames: usize,
    moves_made: u64,
    pub dead_end: DeadEnd,
}

impl<'a> Walk<'a> {
    /// Unless it is `thorough`, a walk can miss a linearization that needs an optional step on several keys.
    pub fn new(problem: &'a Problem<'a>, thorough: bool) -> Self {
        let mut walk = Self {
            position: Position::new(problem),
            chooser: Chooser::new(problem),
            memo: Memo::new(),
            frames: Vec::new(),
            moves: Vec::new(),
            floors: Vec::new(),
            thorough,
            retry: None,
            kept_frames: 0,
            moves_made: 0,
            dead_end: DeadEnd { due: 0, depth: 0, time: EARLIEST, steps: Vec::new(), pins: Vec::new() },
        };
        walk.enter(false);
        walk
    }

    /// Walks until it knows, or until `effort` moves in a row get no further.
    pub fn run(&mut self, effort: u64) -> Result<Ending, Spent> {
        let problem = self.position.problem;
        let (mut stalled, mut turns) = (0, 0u64);
        while self.position.due_step().is_some() {
            turns += 1;
            if turns % 64 == 0 {
                problem.context.budget.check()?;
            }
            let at_limit = self.frames.len() <= self.kept_frames;
            let Some(frame) = self.frames.last_mut() else { return Ok(Ending::Exhausted) };
            let Some(&next) = self.moves.get(frame.next_move) else {
                match std::mem::replace(&mut frame.tried_optional, true) {
                    false => self.add_optional_moves(),
                    true if at_limit => return Ok(Ending::Stalled),
                    true => self.leave(),
                }
                continue;
            };
            if stalled >= effort {
                return Ok(Ending::Stalled);
            }
            frame.next_move += 1;
            self.moves_made += 1;
            let (mark, furthest) = (frame.mark, self.dead_end.due);
            if !self.try_move(next) {
                self.position.undo(mark);
            }
            stalled = if self.dead_end.due > furthest { 0 } else { stalled + 1 };
        }
        Ok(Ending::Linearized)
    }

    /// The steps that it has taken.
    pub fn order(&self) -> Linearization {
        let key = |key: u32| self.position.problem.keys[key as usize].id;
        let expiries = self.position.expiries().into_iter().map(|(steps, at)| (steps, key(at))).collect();
        Linearization { steps: self.position.done_since(Mark::default()), expiries }
    }

    fn try_move(&mut self, next: Move) -> bool {
        let problem = self.position.problem;
        let touches = if next.is_expiry() { &[] } else { problem.touches_of(next.step) };
        self.floors.clear();
        self.floors.extend(touches.iter().map(|touch| self.position.states[touch.key as usize].floor));
        if !self.position.play(next) {
            return false;
        }
        let stranded = touches.iter().zip(&self.floors).find_map(|(touch, &floor)| {
            lookahead::unsatisfiable_read(&self.position, touch.key)
                .or_else(|| lookahead::skipped_read(&self.position, touch.key, floor))
        });
        if let Some(read) = stranded {
            self.note_blocker(read);
            return false;
        }
        if self.memo.covers(self.position.hash, &self.position.done) {
            return false;
        }
        let optional = problem.is_optional(next.step);
        if optional {
            self.memo.begin_use(next.step);
        }
        self.enter(optional);
        true
    }

    fn enter(&mut self, reached_by_optional: bool) {
        let (mark, first_move) = (self.position.mark(), self.moves.len());
        if mark.due > self.dead_end.due || self.dead_end.steps.is_empty() {
            (self.dead_end.due, self.dead_end.time) = (mark.due, self.position.now());
            (self.dead_end.depth, self.retry, self.kept_frames) = (self.frames.len(), None, 0);
            self.position.latest = self.position.latest.and(Some(PROMPT));
            self.dead_end.steps.clear();
            self.dead_end.pins.clear();
            self.dead_end.steps.extend(self.position.due_step());
        }
        let next_move = first_move;
        self.frames.push(Frame { mark, first_move, next_move, tried_optional: false, reached_by_optional });
        self.chooser.choose(&self.position, Optional::None, &mut self.moves);
        if let Some(rng) = &mut self.retry {
            rng.shuffle(&mut self.moves[first_move..]);
        }
        while let Some(blocker) = self.chooser.blockers.pop() {
            self.note_blocker(blocker);
        }
    }

    fn note_blocker(&mut self, step: u32) {
        let at_dead_end = self.frames.last().is_some_and(|frame| frame.mark.due == self.dead_end.due);
        let steps = &mut self.dead_end.steps;
        if at_dead_end && steps.len() < BLOCKERS && !steps.contains(&step) {
            steps.push(step);
        }
    }

    fn add_optional_moves(&mut self) {
        let problem = self.position.problem;
        self.memo.insert(self.position.hash);
        let Some(frame) = self.frames.last().filter(|_| !problem.classes.is_empty()) else { return };
        let is_dead_end = self.moves.len() == frame.first_move;
        let optional = match self.retry.as_mut().map(|rng| rng.u8(..16)) {
            None if self.thorough => Optional::Thorough,
            Some(0) => Optional::Thorough,
            Some(3..) if !is_dead_end => return,
            _ => Optional::Relevant,
        };
        let mut more = Vec::new();
        self.chooser.choose(&self.position, optional, &mut more);
        more.retain(|found| !self.moves[frame.first_move..].contains(found));
        // Spend first what is least likely to be missed: a delete can explain more than a put that nobody read.
        more.sort_by_key(|found| {
            if found.is_expiry() {
                return None;
            }
            let (step, touches) = (problem.step(found.step), problem.touches_of(found.step));
            let deletes = touches.iter().any(|touch| touch.writes() && touch.slot == absent_slot(touch.key));
            Some((
                step.optional,
                is_detour(&self.position, found.step),
                step.tied,
                deletes,
                std::cmp::Reverse(touches.len()),
            ))
        });
        if let Some(rng) = &mut self.retry {
            // A write whose outcome is unknown most often took effect soon after it was sent.
            let optional = more.iter().copied().filter(|found| problem.is_optional(found.step));
            let latest = optional.max_by_key(|found| found.step);
            more = [more.first().copied(), latest, rng.choice(more)].into_iter().flatten().collect();
            rng.shuffle(&mut more);
            more.truncate(2);
        }
        self.moves.append(&mut more);
        if self.position.latest.is_some() && self.position.mark().due == self.dead_end.due {
            self.note_pins();
        }
    }

    fn leave(&mut self) {
        let Some(frame) = self.frames.pop() else { return };
        self.moves.truncate(frame.first_move);
        if frame.reached_by_optional {
            self.memo.end_use();
        }
        self.position.undo(self.frames.last().unwrap_or(&frame).mark);
    }

    /// Tries to pass the dead end by going back a little and choosing at random, up to `attempts` times. A wrong
    /// choice a few steps back is the usual cause, and plain backtracking drowns in the optional steps after it.
    /// From then on the walk can find a linearization, but no longer prove that there is none.
    pub fn retry(&mut self, attempts: u64) -> Result<bool, Spent> {
        let furthest = self.dead_end.due;
        for attempt in 0..attempts {
            self.position.problem.context.budget.check()?;
            let distance = 4 << (attempt % 5 + u64::from((attempt / 5 + 1).trailing_zeros()));
            let Some(back) = self.go_back(distance, Some(Rng::with_seed(attempts ^ attempt << 32))) else {
                break;
            };
            self.run(64 + 4 * back)?;
            if self.dead_end.due > furthest {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Starts afresh at least `distance` frames before the dead end. Returns how many.
    fn go_back(&mut self, distance: usize, retry: Option<Rng>) -> Option<u64> {
        let depth = self.dead_end.depth.saturating_sub(distance).min(self.frames.len().saturating_sub(1));
        while self.frames.len() > depth + 1 {
            self.leave();
        }
        let frame = self.frames.pop()?;
        self.moves.truncate(frame.first_move);
        self.memo.forget();
        (self.retry, self.kept_frames) = (retry, depth + 1);
        self.enter(frame.reached_by_optional);
        Some((self.dead_end.depth - depth) as u64)
    }
}
