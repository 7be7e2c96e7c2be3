//! Says which optional steps are *relevant*: those that would satisfy a test that is not satisfied now.
//!
//! An optional step on one key can always be put off until just before the test that needs it, so nothing is lost
//! by ignoring it until then. That keeps thousands of unknown outcomes from multiplying the search.

use super::position::{Position, State, Truth};
use super::problem::{Touch, UNVERSIONED, absent_slot};
use crate::history::NEVER;
use crate::history::access::Role;

/// The unsatisfied tests of one key that an optional step might satisfy.
#[derive(Default)]
struct Unmet {
    /// Of certain steps that could see a write made now, in the order of their starts.
    certain: Vec<Touch>,
    /// Of optional steps, each kind once.
    optional: Vec<Touch>,
    /// An add whose sum is not known may come before those tests, so that any write can matter.
    anything: bool,
    /// A `Clear` is pending that only a write could make spare the key.
    clear: bool,
    /// What optional adds could still do to the key.
    reach: (i128, i128),
}

/// Works out the unmet tests of a key once for each position.
pub struct Relevance {
    keys: Vec<Option<Unmet>>,
    known: Vec<u32>,
}

impl Relevance {
    pub fn new(keys: usize) -> Self {
        Self { keys: (0..keys).map(|_| None).collect(), known: Vec::new() }
    }

    pub fn forget(&mut self) {
        self.known.drain(..).for_each(|key| self.keys[key as usize] = None);
    }

    /// A step on several keys may be relevant only later, yet have to go now. A `thorough` search takes all of those.
    pub fn includes(&mut self, position: &Position, step: u32, thorough: bool) -> bool {
        let (problem, info) = (position.problem, position.problem.step(step));
        if is_too_late(position, step) {
            return false;
        }
        let horizon = if info.tied { NEVER } else { position.now() };
        let mut writes =
            info.touches.clone().zip(problem.touches_of(step)).filter(|(_, touch)| touch.writes());
        info.tied && thorough
            || writes.any(|(at, write)| {
                let unmet = self.keys[write.key as usize].get_or_insert_with(|| {
                    self.known.push(write.key);
                    Unmet::of(position, write.key, thorough)
                });
                let after = position.after(at);
                let helps_in = |state: &State, test: &Touch| match test.role {
                    Role::Counted => helps_count(position, state, test, info.tied),
                    _ => position.can_pass(state, test) || unmet.adds_could_pass(position, state, test),
                };
                let gone = position.is_overdue(&after).then(|| position.after_expiry(&after, write.key));
                let helps =
                    |test: &Touch| helps_in(&after, test) || gone.is_some_and(|gone| helps_in(&gone, test));
                // An add hands a lifetime on, to a test that is still far off.
                let hands_on = |test: &Touch| test.role == Role::Number && position.can_pass(&after, test);
                // A plain put is as good after the clear as before it.
                let needs_old_value = info.touches.len() > 1 || write.role == Role::Add;
                let certain =
                    || unmet.certain.iter().take_while(|test| problem.step(test.step).start <= horizon);
                // It may also begin a chain of optional steps that ends by helping.
                let may_chain = certain().next().is_some() || thorough && problem.has_tied_optional;
                problem.keys[write.key as usize].prefixes.is_some()
                    || unmet.anything
                    || problem.accesses[at as usize].sets_lifetime()
                        && position.pending(write.key).any(hands_on)
                    || unmet.clear && needs_old_value
                    || certain().any(helps)
                    || may_chain && unmet.optional.iter().any(helps)
            })
    }
}

impl Unmet {
    fn of(position: &Position, key: u32, thorough: bool) -> Self {
        let problem = position.problem;
        let is_unmet = |test: &Touch| match problem.step(test.step).negated {
            true => position.judge(test) != Truth::Fails,
            false if test.role == Role::Counted => true,
            false if test.role == Role::Number && is_behind_in_chain(position, test) => false,
            false => {
                (test.rank == UNVERSIONED || problem.is_unwritten(test.rank))
                    && position.judge(test) != Truth::Holds
            }
        };
        let (mut unmet, mut overwritten) = (Self::default(), NEVER);
        if problem.keys[key as usize].has_adds {
            (unmet.anything, unmet.reach) = (thorough && problem.has_tied_optional, position.reach(key));
        }
        for (_, touch) in position.ahead(key) {
            let step = problem.step(touch.step);
            if step.start > overwritten || !problem.has_tied_optional && step.start > position.now() {
                break;
            } else if touch.role == Role::Add {
                unmet.anything = true;
            } else if touch.role == Role::Clear {
                unmet.clear |= position.has_started(touch.step) && !position.may_spare(touch);
            } else if touch.writes() {
                overwritten = overwritten.min(step.end);
            } else if is_unmet(touch) {
                unmet.certain.push(*touch);
            }
        }
        let live = position.candidates(key, thorough).filter(|&step| !is_too_late(position, step));
        let tests =
            live.flat_map(|step| problem.touches_of(step)).filter(|test| test.key == key && !test.writes());
        unmet.optional.extend(tests.filter(|test| is_unmet(test)));
        unmet.optional.sort_unstable_by_key(|test| (test.slot, test.rank));
        unmet.optional.dedup_by_key(|test| (test.role, test.slot, test.rank));
        unmet
    }

    /// Whether optional adds could take `state` to one that passes `test`.
    fn adds_could_pass(&self, position: &Position, state: &State, test: &Touch) -> bool {
        if !position.problem.keys[test.key as usize].has_adds {
            return false;
        }
        let Some(number) = position.number(state, test.key) else { return false };
        let is_in_reach =
            |wanted| (self.reach.0..=self.reach.1).contains(&(i128::from(wanted) - i128::from(number)));
        test.role == Role::Present
            || position.problem.step(test.step).negated
            || position.wanted_number(test).is_some_and(is_in_reach)
    }
}

/// Whether leaving a key in `state` changes a count, and for a write of one key, changes it for the better.
fn helps_count(position: &Position, state: &State, test: &Touch, tied: bool) -> bool {
    let presence = |state: &State| i64::from(state.slot != absent_slot(test.key));
    let change = presence(state) - presence(&position.states[test.key as usize]);
    change != 0 && (tied || change == position.shortfall(test.step).signum())
}

/// Whether the test's step must wait for an earlier version of its key, which overwrites whatever is written now.
fn is_behind_in_chain(position: &Position, test: &Touch) -> bool {
    let has_version = |touch: &Touch| touch.writes() && touch.key == test.key && touch.rank != UNVERSIONED;
    position.next_in_chain(test.key).1 != test.step
        && position.problem.touches_of(test.step).iter().any(has_version)
}

/// Whether a step leaves some counter as no pending test wants it, so that it could help only along with others.
pub fn is_detour(position: &Position, step: u32) -> bool {
    let problem = position.problem;
    problem.step(step).touches.clone().zip(problem.touches_of(step)).any(|(at, write)| {
        write.writes() && problem.keys[write.key as usize].has_adds && {
            let after = position.after(at);
            !position.pending(write.key).any(|test| !test.writes() && position.can_pass(&after, test))
        }
    })
}

fn is_too_late(position: &Position, step: u32) -> bool {
    let is_late =
        |touch: &Touch| if touch.writes() { position.has_expired(touch) } else { position.has_passed(touch) };
    position.problem.touches_of(step).iter().any(is_late)
}
