//! Accesses compiled for the search: dense numbers, and all that can be inferred before it starts.

use std::ops::Range;

use hashbrown::HashMap;

use super::counters::Counters;
use super::prefixes::Prefixes;
use crate::budget::{Budget, Spent};
use crate::history::access::{Access, Register, Role};
use crate::history::{ABSENT, History, KeyId, NEVER, UNNAMED, ValueId};

/// What every search of one check shares.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub history: &'a History,
    pub registers: &'a [Register],
    pub budget: &'a Budget,
}

pub const NONE: u32 = u32::MAX;
/// The rank of no version. Real ranks follow the order of a key's versions.
pub const UNVERSIONED: u32 = 0;

/// An access, with its key, value and version as indexes into `keys`, `slots` and `ranks`.
#[derive(Clone, Copy)]
pub struct Touch {
    pub step: u32,
    pub key: u32,
    pub slot: u32,
    pub rank: u32,
    /// The amount of an `Add`, the number of a `Counted`, or for a `LateClear` its place in the key's `limits`.
    /// Otherwise, on a counter, the text of its value.
    pub operand: u32,
    pub role: Role,
}

pub struct Step {
    pub start: i64,
    pub end: i64,
    pub touches: Range<u32>,
    /// For an optional step, its index in `classes`.
    pub class: u32,
    pub optional: bool,
    pub negated: bool,
    pub writes: bool,
    pub tied: bool,
}

/// Who tests and who writes one value, or one version, of one key.
#[derive(Clone, Copy)]
pub struct Demand {
    /// Tests that must hold, and the step of the one that starts last.
    pub readers: u32,
    pub last_reader: u32,
    /// Whether an optional step tests it.
    pub guards: bool,
    pub writers: u32,
    pub last_write: u32,
}

const NO_DEMAND: Demand =
    Demand { readers: 0, last_reader: NONE, guards: false, writers: 0, last_write: NONE };

#[derive(Default)]
pub struct Key<'a> {
    pub id: KeyId,
    pub initial: u32,
    pub initial_value: ValueId,
    /// When the initial value may expire, and whether any value may.
    pub initial_expiry: i64,
    pub may_expire: bool,
    /// The rank of its lowest version. Those of the others follow.
    pub first_rank: u32,
    /// The writes that have versions, as ranks and steps, in the order that they must take.
    pub chain: Vec<(u32, u32)>,
    /// The classes of optional steps that touch the key, in the order of their first steps.
    pub classes: Vec<u32>,
    /// Those of them that touch no other key and name no version. There are few.
    pub plain_classes: Vec<u32>,
    /// The optional steps that touch the key.
    pub optional_steps: Vec<u32>,
    /// Present if the key is appended to.
    pub prefixes: Option<Prefixes<'a>>,
    /// Whether a write can matter to a test that does not name its value.
    pub has_vague_tests: bool,
    /// Whether it is added to, and whether by an add whose sum is not known.
    pub is_counter: bool,
    pub has_adds: bool,
    /// The steps of its `Clear`s, and when the calls of its `LateClear`s ended, both in order.
    pub clears: Vec<u32>,
    pub limits: Vec<i64>,
}

pub struct Problem<'a> {
    pub context: Context<'a>,
    pub accesses: &'a [Access],
    /// One for each access.
    pub touches: Vec<Touch>,
    /// In the order of their starts.
    pub steps: Vec<Step>,
    pub keys: Vec<Key<'a>>,
    /// Each key has a slot for absence, one for all untested values, and one for each tested value.
    pub slots: Vec<Demand>,
    pub ranks: Vec<Demand>,
    /// Optional steps that do the same thing. The earliest unused one can stand in for any other.
    pub classes: Vec<Vec<u32>>,
    /// The steps that are not optional, in the order of their ends.
    pub deadlines: Vec<u32>,
    pub has_tied_optional: bool,
    pub counters: Counters,
    /// By rank: until when renewals keep a version alive. They all come before its end, so their order is no matter.
    pub renewals: HashMap<u32, i64>,
}

pub fn absent_slot(key: u32) -> u32 {
    2 * key
}

pub fn untested_slot(key: u32) -> u32 {
    2 * key + 1
}

impl Touch {
    pub fn writes(&self) -> bool {
        self.role.writes()
    }
}

impl Key<'_> {
    /// Whether a write can leave a value that it does not name.
    pub fn derives_values(&self) -> bool {
        self.prefixes.is_some() || self.has_adds
    }
}

impl<'a> Problem<'a> {
    pub fn new(accesses: &'a [Access], context: Context<'a>) -> Result<Self, Spent> {
        // About what the problem and a position take for each access.
        context.budget.check_before(accesses.len() * 128)?;
        let mut problem = Self {
            context,
            accesses,
            touches: Vec::with_capacity(accesses.len()),
            steps: Vec::new(),
            keys: Vec::new(),
            slots: Vec::new(),
            ranks: vec![NO_DEMAND],
            classes: Vec::new(),
            deadlines: Vec::new(),
            has_tied_optional: false,
            counters: Counters::default(),
            renewals: HashMap::new(),
        };
        problem.number_steps_and_values();
        problem.fill_operands();
        problem.note_lifetimes();
        context.budget.check()?;
        let versions = problem.infer_from_sole_writers();
        problem.rank_versions(&versions);
        context.budget.check()?;
        problem.count_readers();
        problem.classify_optional_steps();
        problem.deadlines =
            (0..problem.steps.len() as u32).filter(|&step| !problem.step(step).optional).collect();
        problem.deadlines.sort_by_key(|&step| problem.steps[step as usize].end);
        Ok(problem)
    }

    pub fn step(&self, step: u32) -> &Step {
        &self.steps[step as usize]
    }

    /// An expiry has no step, and uses nothing up.
    pub fn is_optional(&self, step: u32) -> bool {
        step != NONE && self.step(step).optional
    }

    pub fn touches_of(&self, step: u32) -> &[Touch] {
        let Range { start, end } = self.step(step).touches;
        &self.touches[start as usize..end as usize]
    }

    pub fn bytes(&self, touch: u32) -> &'a [u8] {
        self.accesses[touch as usize].bytes(self.context.history)
    }

    /// Whether a version was seen but never reported by a write, so that a write with no version may have made it.
    pub fn is_unwritten(&self, rank: u32) -> bool {
        let demand = &self.ranks[rank as usize];
        demand.writers == 0 && (demand.readers > 0 || demand.guards)
    }

    /// Whether a key can come to a slot with no write that names it.
    pub fn is_derived(&self, key: u32, slot: u32) -> bool {
        let info = &self.keys[key as usize];
        info.derives_values() || info.may_expire && slot == absent_slot(key)
    }

    fn number_steps_and_values(&mut self) {
        let (mut keys, mut initial) = (HashMap::new(), Vec::new());
        for accesses in self.accesses.chunk_by(Access::same_step) {
            let (step, first) = (self.steps.len() as u32, self.touches.len() as u32);
            for access in accesses {
                let key = *keys.entry(access.key).or_insert_with(|| {
                    initial.push(&self.context.registers[access.key as usize]);
                    initial.len() as u32 - 1
                });
                let role = access.role;
                self.touches.push(Touch { step, key, slot: NONE, rank: UNVERSIONED, operand: NONE, role });
            }
            let Access { start, end, optional, negated, key, .. } = accesses[0];
            let (writes, tied) = (accesses.iter().any(Access::writes), accesses.iter().any(|a| a.key != key));
            let touches = first..self.touches.len() as u32;
            self.steps.push(Step { start, end, touches, class: NONE, optional, negated, writes, tied });
        }

        self.slots = vec![NO_DEMAND; 2 * initial.len()];
        let (mut slots, mut tested) = (HashMap::new(), vec![None; initial.len()]);
        for touch in self.touches.iter().filter(|touch| touch.role == Role::Append) {
            tested[touch.key as usize] = Some(Vec::new());
        }
        for (touch, access) in self.touches.iter().zip(self.accesses) {
            if touch.role == Role::Equals && access.value != ABSENT {
                slots.entry((touch.key, access.value)).or_insert_with(|| {
                    let slot = self.slots.len() as u32;
                    self.slots.push(NO_DEMAND);
                    if let Some(tested) =
                        tested[touch.key as usize].as_mut().filter(|_| access.value != UNNAMED)
                    {
                        tested.push((access.bytes(self.context.history), slot));
                    }
                    slot
                });
            }
        }
        let slot_of = |key, value| match value {
            ABSENT => absent_slot(key),
            _ => slots.get(&(key, value)).copied().unwrap_or(untested_slot(key)),
        };
        for (at, (touch, access)) in (0..).zip(self.touches.iter_mut().zip(self.accesses)) {
            touch.slot = if touch.role == Role::Add {
                untested_slot(touch.key)
            } else {
                slot_of(touch.key, access.value)
            };
            if touch.writes() {
                self.slots[touch.slot as usize].writers += 1;
                self.slots[touch.slot as usize].last_write = at;
            }
        }
        let key = |(key, (initial, tested)): (u32, (&Register, Option<_>))| Key {
            initial: slot_of(key, initial.initial),
            initial_value: initial.initial,
            initial_expiry: if initial.initial == ABSENT { NEVER } else { initial.expiry },
            prefixes: tested.map(Prefixes::new),
            ..Key::default()
        };
        self.keys = (0..).zip(initial.into_iter().zip(tested)).map(key).collect();
        keys.into_iter().for_each(|(id, key)| self.keys[key as usize].id = id);
    }

    /// Notes the adds, counts and clears of each key.
    fn fill_operands(&mut self) {
        let mut found = false;
        for (touch, access) in self.touches.iter().zip(self.accesses) {
            let key = &mut self.keys[touch.key as usize];
            match touch.role {
                Role::Equals | Role::Present | Role::Put | Role::Append => continue,
                Role::Counted | Role::Overdue => {}
                Role::Number => key.is_counter = true,
                Role::Add => (key.is_counter, key.has_adds) = (true, true),
                Role::Clear => key.clears.push(touch.step),
                Role::LateClear => key.limits.push(access.operand()),
            }
            (key.has_vague_tests, found) = (true, true);
        }
        if !found {
            return;
        }
        self.keys.iter_mut().for_each(|key| key.limits.sort_unstable());
        for (touch, access) in self.touches.iter_mut().zip(self.accesses) {
            let (key, bytes) = (&self.keys[touch.key as usize], access.bytes(self.context.history));
            touch.operand = match touch.role {
                Role::Add => self.counters.amount_id(bytes),
                Role::Counted => access.operand() as u32,
                Role::LateClear => key.limits.partition_point(|&limit| limit < access.operand()) as u32,
                _ if key.is_counter && access.value < UNNAMED => self.counters.text(bytes),
                _ => NONE,
            };
            if touch.role == Role::Equals && touch.operand != NONE {
                self.counters.slots.insert((touch.key, touch.operand), touch.slot);
            }
        }
    }

    fn note_lifetimes(&mut self) {
        for (touch, _) in self.touches.iter().zip(self.accesses).filter(|(_, access)| access.sets_lifetime())
        {
            self.keys[touch.key as usize].may_expire = true;
        }
        for key in &mut self.keys {
            key.may_expire |= key.initial_expiry != NEVER;
            key.has_vague_tests |= key.may_expire;
        }
    }

    /// A value with one writer, once seen, shows that the write took effect, by when, and at which version.
    fn infer_from_sole_writers(&mut self) -> Vec<Option<u64>> {
        let mut versions: Vec<_> = self.accesses.iter().map(Access::version).collect();
        let certain = |step: &u32| !self.step(*step).optional && !self.step(*step).negated;
        let mut open: Vec<_> = (0..self.steps.len() as u32).filter(certain).collect();
        while let Some(reader) = open.pop() {
            let seen_by = self.step(reader).end;
            for test in self.step(reader).touches.clone().map(|test| test as usize) {
                let Touch { key, slot, role, .. } = self.touches[test];
                let (initial, demand) = (self.keys[key as usize].initial, self.slots[slot as usize]);
                let has_sole_writer = demand.writers == 1 && slot != initial && !self.is_derived(key, slot);
                if role != Role::Equals
                    || !has_sole_writer
                    || self.touches[demand.last_write as usize].role.clears()
                {
                    continue;
                }
                let write = demand.last_write as usize;
                versions[write] = versions[write].or(versions[test]);
                let writer = &mut self.steps[self.touches[write].step as usize];
                writer.end = writer.end.min(seen_by).max(writer.start);
                if std::mem::take(&mut writer.optional) {
                    open.push(self.touches[write].step);
                }
            }
        }
        versions
    }

    fn rank_versions(&mut self, versions: &[Option<u64>]) {
        let named =
            |(at, version): (usize, &Option<u64>)| Some((self.touches[at].key, (*version)?, at as u32));
        let mut named: Vec<_> = versions.iter().enumerate().filter_map(named).collect();
        named.sort_unstable();
        for same in named.chunk_by(|a, b| (a.0, a.1) == (b.0, b.1)) {
            let (rank, mut demand) = (self.ranks.len() as u32, NO_DEMAND);
            let first_rank = &mut self.keys[same[0].0 as usize].first_rank;
            *first_rank = if *first_rank == UNVERSIONED { rank } else { *first_rank };
            for &(key, _, at) in same {
                let touch = &mut self.touches[at as usize];
                touch.rank = rank;
                if touch.writes() {
                    demand.writers += 1;
                    self.keys[key as usize].chain.push((rank, touch.step));
                } else if let Some(expiry) = self.accesses[at as usize].expiry() {
                    self.renewals
                        .entry(rank)
                        .and_modify(|until| *until = expiry.max(*until))
                        .or_insert(expiry);
                }
            }
            self.ranks.push(demand);
        }
    }

    fn count_readers(&mut self) {
        for test in self.touches.iter().filter(|touch| !touch.writes()) {
            let step = &self.steps[test.step as usize];
            self.keys[test.key as usize].has_vague_tests |= step.negated || test.role == Role::Present;
            let slot = (test.role == Role::Equals).then(|| &mut self.slots[test.slot as usize]);
            let rank = (test.rank != UNVERSIONED).then(|| &mut self.ranks[test.rank as usize]);
            for demand in slot.into_iter().chain(rank).filter(|_| !step.negated) {
                if step.optional {
                    demand.guards = true;
                } else {
                    (demand.readers, demand.last_reader) = (demand.readers + 1, test.step);
                }
            }
        }
    }

    fn classify_optional_steps(&mut self) {
        let mut classes = HashMap::new();
        for step in 0..self.steps.len() as u32 {
            if !self.step(step).optional {
                continue;
            }
            let effect = |at: u32| {
                let touch = self.touches[at as usize];
                let bytes =
                    if self.keys[touch.key as usize].prefixes.is_some() { self.bytes(at) } else { &[] };
                let access = &self.accesses[at as usize];
                // Of two puts with the same lifetime, the earlier may also expire earlier.
                let life = self.keys[touch.key as usize].may_expire.then_some((access.life, access.length));
                (touch.key, touch.role, touch.slot, touch.rank, touch.operand, bytes, life)
            };
            let effects: Vec<_> = self.step(step).touches.clone().map(effect).collect();
            let class = *classes.entry(effects).or_insert_with_key(|effects| {
                let class = self.classes.len() as u32;
                self.classes.push(Vec::new());
                if effects.iter().all(|effect| effect.0 == effects[0].0 && effect.3 == UNVERSIONED) {
                    self.keys[effects[0].0 as usize].plain_classes.push(class);
                }
                for &(key, ..) in effects {
                    let listed = &mut self.keys[key as usize].classes;
                    listed.extend(Some(class).filter(|class| listed.last() != Some(class)));
                }
                class
            });
            for at in self.step(step).touches.clone() {
                let listed = &mut self.keys[self.touches[at as usize].key as usize].optional_steps;
                listed.extend(Some(step).filter(|step| listed.last() != Some(step)));
            }
            self.classes[class as usize].push(step);
            self.steps[step as usize].class = class;
            self.has_tied_optional |= self.step(step).tied;
        }
    }
}
