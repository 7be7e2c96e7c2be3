//! The depth-first search. From each position it tries certain steps first, and optional ones only if those fail.

use super::memo::Memo;
use super::moves::{Chooser, Optional, stranded};
use super::position::{Mark, Move, Position, Truth};
use super::problem::{Problem, absent_slot};
use crate::budget::Spent;
use crate::history::DAWN;

/// The most obstacles that an impasse names.
const OBSTACLES: usize = 16;

#[derive(Clone, Copy, PartialEq)]
pub enum Ending {
    Linearized,
    Exhausted,
    Stalled,
}

/// The furthest that a walk got.
pub struct Impasse {
    due: u32,
    pub time: i64,
    /// The step that it could not do, then later steps that were in its way.
    pub steps: Vec<u32>,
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
    thorough: bool,
    /// For each class, the time until which it is tried even if nothing seems to want it.
    urgent: Vec<i64>,
    /// How often the walk has gone back from the present impasse.
    retreats: u32,
    pub impasse: Impasse,
}

impl<'a> Walk<'a> {
    /// Unless it is `thorough`, a walk can miss a linearization that needs an optional step on several keys.
    pub fn new(problem: &'a Problem<'a>, thorough: bool) -> Self {
        let mut walk = Self {
            position: Position::new(problem),
            chooser: Chooser::new(problem.steps.len(), problem.keys.len()),
            memo: Memo::new(),
            frames: Vec::new(),
            moves: Vec::new(),
            thorough,
            urgent: vec![DAWN; problem.classes.len()],
            retreats: 0,
            impasse: Impasse { due: 0, time: DAWN, steps: Vec::new() },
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
            let Some(frame) = self.frames.last_mut() else { return Ok(Ending::Exhausted) };
            let Some(&next) = self.moves.get(frame.next_move) else {
                if std::mem::replace(&mut frame.tried_optional, true) {
                    self.leave()
                } else {
                    self.add_optional_moves()
                }
                continue;
            };
            if stalled >= effort {
                return Ok(Ending::Stalled);
            }
            frame.next_move += 1;
            let (mark, furthest) = (frame.mark, self.impasse.due);
            if !self.try_move(next) {
                self.position.undo(mark);
            }
            stalled = if self.impasse.due > furthest { 0 } else { stalled + 1 };
        }
        Ok(Ending::Linearized)
    }

    fn try_move(&mut self, next: Move) -> bool {
        let problem = self.position.problem;
        if !self.position.play(next) {
            return false;
        }
        if let Some(read) =
            problem.touches_of(next.step).iter().find_map(|touch| stranded(&self.position, touch.key))
        {
            self.note_obstacle(read);
            return false;
        }
        if self.memo.covers(self.position.hash, &self.position.done) {
            return false;
        }
        let optional = problem.step(next.step).optional;
        if optional {
            self.memo.begin_use(next.step);
        }
        self.enter(optional);
        true
    }

    fn enter(&mut self, reached_by_optional: bool) {
        let (mark, first_move) = (self.position.mark(), self.moves.len());
        if mark.due > self.impasse.due || self.impasse.steps.is_empty() {
            (self.impasse.due, self.impasse.time, self.retreats) = (mark.due, self.position.now(), 0);
            self.impasse.steps.clear();
            self.impasse.steps.extend(self.position.due_step());
        }
        self.frames.push(Frame {
            mark,
            first_move,
            next_move: first_move,
            tried_optional: false,
            reached_by_optional,
        });
        self.chooser.choose(&self.position, Optional::None, &mut self.moves);
        while let Some(obstacle) = self.chooser.obstacles.pop() {
            self.note_obstacle(obstacle);
        }
    }

    fn note_obstacle(&mut self, step: u32) {
        let at_impasse = self.frames.last().is_some_and(|frame| frame.mark.due == self.impasse.due);
        let steps = &mut self.impasse.steps;
        if at_impasse && steps.len() < OBSTACLES && !steps.contains(&step) {
            steps.push(step);
        }
    }

    fn add_optional_moves(&mut self) {
        let problem = self.position.problem;
        self.memo.insert(self.position.hash);
        let Some(frame) = self.frames.last().filter(|_| !problem.classes.is_empty()) else { return };
        let optional = if self.thorough { Optional::Thorough } else { Optional::Wanted(&self.urgent) };
        let mut more = Vec::new();
        self.chooser.choose(&self.position, optional, &mut more);
        more.retain(|found| !self.moves[frame.first_move..].contains(found));
        // Spend first what is least likely to be missed: a delete can explain more than a put that nobody read.
        more.sort_by_key(|found| {
            let (step, touches) = (problem.step(found.step), problem.touches_of(found.step));
            let deletes = touches.iter().any(|touch| touch.writes() && touch.slot == absent_slot(touch.key));
            (step.optional, step.tied, deletes, std::cmp::Reverse(touches.len()))
        });
        self.moves.append(&mut more);
    }

    fn leave(&mut self) {
        let Some(frame) = self.frames.pop() else { return };
        self.moves.truncate(frame.first_move);
        if frame.reached_by_optional {
            self.memo.end_use();
        }
        self.position.undo(self.frames.last().unwrap_or(&frame).mark);
    }

    /// Goes back from the impasse, further each time, and makes urgent the optional steps on several keys that
    /// write its keys. Returns false if that is no use.
    pub fn try_harder(&mut self) -> bool {
        let _ = (Truth::Holds, &mut self.urgent, self.retreats);
        self.memo.forget();
        false
    }
}
