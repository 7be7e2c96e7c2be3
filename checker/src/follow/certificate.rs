//! Commits the start of a linearization, so that only the state after it need be remembered.

use hashbrown::HashSet;

use super::key::Slot;
use super::keys::Keys;
use super::state::Value;
use super::view::{Order, View};
use crate::history::EARLIEST;
use crate::history::access::{Access, FIRST_ADDED, Role};

/// The most steps that stay uncommitted because a later read might want them in another order.
const OPEN_STEPS: usize = 256;

/// Commits as much of `order` as is settled. No test that is still to be judged began before `limit`.
pub fn commit(keys: &mut Keys, view: &View, order: &Order, limit: i64) {
    let mut states: Vec<_> = (0..view.slots.len()).map(|key| view.initial(key)).collect();
    let mut committed = HashSet::new();
    // A range delete can spare only a write that is still open beside it.
    let mut count = settled(view, &order.steps, limit);
    let clears = order.steps[count..].iter().map(|step| step[0]);
    let sparing = clears.filter(|clear| order.spared.contains(&(clear.operation, clear.key)));
    if let Some(start) = sparing.map(|clear| clear.start).min() {
        count = settled(view, &order.steps, limit.min(start));
    }
    let mut expiries = order.expiries.iter().peekable();
    for (at, access) in
        order.steps[..count].iter().enumerate().flat_map(|(at, step)| step.iter().map(move |a| (at, a)))
    {
        while let Some(&(_, key)) = expiries.next_if(|expiry| expiry.0 <= at) {
            states[key as usize].expire();
        }
        if !(access.role == Role::Clear && order.spared.contains(&(access.operation, access.key))) {
            states[access.key as usize].apply(access, || Value::of(access, &view.history));
        }
        committed.extend(view.records.get(access.operation as usize).map(|record| (access.key, record.id)));
    }
    for ((key, &slot), state) in (0..).zip(&view.slots).zip(states) {
        keys[slot].state = state;
        for entry in &mut keys[slot].entries {
            entry.committed |= committed.contains(&(key, entry.record.id));
        }
    }
}

/// How many steps to commit. A write is settled once something later has shown or replaced its key's value.
fn settled(view: &View, order: &[&[Access]], limit: i64) -> usize {
    let mut shown_from = vec![EARLIEST; view.slots.len()];
    let shows =
        |access: &&Access| matches!(access.role, Role::Put | Role::Equals | Role::Clear) && !access.negated;
    for access in view.accesses.iter().filter(shows).filter(|access| access.end < limit) {
        shown_from[access.key as usize] = access.start.max(shown_from[access.key as usize]);
    }
    let is_added = |step: &[Access]| step[0].operation >= FIRST_ADDED;
    let over =
        order.iter().take_while(|step| is_added(step) || step[0].optional || step[0].end < limit).count();
    let is_open = |access: &Access| {
        access.writes() && !access.optional && access.end >= shown_from[access.key as usize]
    };
    let first_open =
        order.iter().position(|step| !is_added(step) && step.iter().any(is_open)).unwrap_or(over);
    let count = first_open.clamp(over.saturating_sub(OPEN_STEPS), over);
    // An unknown write is spent only with the step that needed it.
    order[..count].iter().rposition(|step| !step[0].optional).map_or(0, |last| last + 1)
}

/// Gives up on the tests that ended before `horizon`, and guesses the state after the writes that did.
pub fn restart(keys: &mut Keys, slots: &[Slot], horizon: i64) {
    for &slot in slots {
        let key = &mut keys[slot];
        key.whole = false;
        key.entries.retain(|entry| !entry.is_certain_test() || entry.access.end >= horizon);
        let mut over: Vec<_> =
            key.entries.iter_mut().filter(|entry| !entry.committed && entry.access.end < horizon).collect();
        over.sort_by_key(|write| (write.access.version(), write.access.end));
        for write in over {
            key.state.apply(&write.access, || write.value.clone());
            write.committed = true;
        }
    }
}
