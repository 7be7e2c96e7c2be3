//! Breaks operations into [accesses](super::access).

use itertools::Itertools;

use super::access::{Access, Life, Register, Role, is_ignored};
use super::*;
use crate::budget::{Budget, Spent};

/// What is known of a key before ranges are split.
#[derive(Clone)]
struct Census {
    accesses: usize,
    /// It is absent before this time, and nothing writes it after the next.
    first_write: i64,
    last_write: i64,
    /// By this time a range delete has removed it for good.
    gone_by: i64,
}

pub struct Splitter<'h> {
    history: &'h History,
    pub skew: i64,
    /// All keys in order, if there are ranges or watches.
    sorted_keys: Vec<KeyId>,
}

impl<'h> Splitter<'h> {
    pub fn new(history: &'h History, skew: i64) -> Self {
        let count =
            if history.ranges.is_empty() && history.watches.is_empty() { 0 } else { history.key_count() };
        let sorted_keys = (0..count as KeyId).sorted_unstable_by_key(|&key| history.key(key)).collect();
        Self { history, skew, sorted_keys }
    }

    /// One register for each key, and the number of reads. If keys start absent, a range that misses a key
    /// before anything could have written it is counted but not kept: loading a store makes very many. Nor is a
    /// range delete kept for a key that is not yet written, or gone for good: a queue makes very many.
    pub fn split(&self, start_absent: bool, budget: &Budget) -> Result<(Vec<Register>, u64), Spent> {
        let keys = self.history.key_count();
        budget.check_before(keys * (size_of::<Register>() + size_of::<Census>()))?;
        let (first_write, last_write) = if start_absent { (NEVER, EARLIEST) } else { (EARLIEST, NEVER) };
        let mut census = vec![Census { accesses: 0, first_write, last_write, gone_by: NEVER }; keys];
        self.each_access(
            |_| false,
            budget,
            |access| {
                let key = &mut census[access.key as usize];
                key.accesses += 1;
                if access.writes() {
                    (key.first_write, key.last_write) =
                        (access.start.min(key.first_write), access.end.max(key.last_write));
                }
            },
        )?;
        let empty = |key: &Census| Register::new(ABSENT, Vec::with_capacity(key.accesses));
        let (mut registers, mut reads): (Vec<_>, _) = (census.iter().map(empty).collect(), 0);
        // Keys that the history never names may have been counted, unless all start absent.
        self.each_access(
            |range| start_absent || range.kind != RangeKind::Count,
            budget,
            |access| {
                reads += u64::from(!access.writes() && !access.condition);
                let is_range =
                    matches!(self.history.operations[access.operation as usize].action, Action::Range(_));
                let key = &mut census[access.key as usize];
                let is_needless = match access.role {
                    Role::Clear | Role::LateClear => {
                        access.operand() < key.first_write || access.start > key.gone_by
                    }
                    _ => is_range && access.value == ABSENT && access.end < key.first_write,
                };
                if access.role == Role::Clear && access.start > key.last_write {
                    key.gone_by = key.gone_by.min(access.end);
                }
                if !is_needless {
                    registers[access.key as usize].accesses.push(access);
                }
            },
        )?;
        Ok((registers, reads))
    }

    fn each_access(
        &self,
        takes: impl Fn(&Range) -> bool,
        budget: &Budget,
        mut emit: impl FnMut(Access),
    ) -> Result<(), Spent> {
        let sources = &self.history.sources;
        let ends = sources.iter().skip(1).map(|source| source.first_operation).chain([self.history.len()]);
        for (source, end) in sources.iter().zip(ends) {
            for number in source.first_operation..end {
                let operation = &self.history.operations[number];
                let range = self.history.range_of(operation);
                if number % 1024 == 0 || range.is_some() {
                    budget.check()?;
                }
                if !is_ignored(self.history, operation) && range.is_none_or(&takes) {
                    self.accesses(number as u32, if source.clocked { self.skew } else { 0 }, &mut emit);
                }
            }
        }
        Ok(())
    }

    pub fn accesses(&self, number: u32, skew: i64, emit: &mut impl FnMut(Access)) {
        let operation = &self.history.operations[number as usize];
        let base = Access::of(number, operation, skew);
        let version = operation.version;
        let write = base.with_version(version);
        match operation.action {
            Action::Get(key, value) => emit(base.test(Observation { key, value: Some(value), version })),
            Action::Put(key, value) => emit(Access { key, value, ..write }),
            Action::Append(key, value) => {
                emit(Access { key, value, role: Role::Append, life: Life::Kept, ..write })
            }
            Action::Watch(_) | Action::Lock(_) => {}
            Action::Batch(at) => {
                let batch = &self.history.batches[at as usize];
                let negated = operation.status == Status::ConditionFailed;
                let mut writes: Vec<_> = batch.writes.iter().rev().filter(|_| !negated).copied().collect();
                writes.sort_by_key(|&(key, _)| key);
                writes.dedup_by_key(|&mut (key, _)| key);
                let tested = batch.conditions.iter().chain(&batch.reads).map(|observation| observation.key);
                let adds = || batch.adds.iter().filter(|_| !negated);
                let written = writes.iter().map(|write| write.0).chain(adds().map(|add| add.key));
                let tied = !tested.chain(written).all_equal();
                let renewal = batch.renewal().filter(|_| !negated);
                let tester = renewal.map_or(base, |(_, millis)| base.with_lifetime(millis));
                for &observation in &batch.conditions {
                    emit(Access { condition: true, negated, tied, ..tester }.test(observation));
                }
                batch.reads.iter().for_each(|&read| emit(Access { tied, ..base }.test(read)));
                for &Add { key, amount, before, .. } in adds() {
                    if let Some(before) = before {
                        let test = Access { key, condition: true, tied, ..base };
                        let amount = counter::amount(self.history.value(amount)) as i64;
                        emit(test.with_operand(Role::Number, before, amount));
                    } else if writes.binary_search_by_key(&key, |write| write.0).is_err() {
                        emit(Access { key, value: amount, role: Role::Add, life: Life::Kept, tied, ..base });
                    }
                }
                let write = match batch.form {
                    Form::Lists => Access { role: Role::Append, life: Life::Kept, ..write },
                    _ => write,
                };
                let kept = adds()
                    .filter(|add| add.is_last)
                    .map(|add| (add.key, Access { life: Life::Kept, ..write }));
                let timed = batch.lifetimes.iter().map(|&(key, millis)| (key, write.with_lifetime(millis)));
                let lives = kept.chain(timed).sorted_unstable_by_key(|life| life.0).collect_vec();
                for (key, value) in writes {
                    let write =
                        lives.binary_search_by_key(&key, |life| life.0).map_or(write, |at| lives[at].1);
                    emit(Access {
                        key,
                        value,
                        tied,
                        ..write.with_version(batch.version_of(key).or(version))
                    });
                }
            }
            Action::Range(at) => {
                let range = &self.history.ranges[at as usize];
                let each = match range.kind {
                    RangeKind::List => return self.list(range, base, emit),
                    RangeKind::Count => base.count(range, self.covered_by(range).count()),
                    RangeKind::Delete => Some(Access::clear(number, operation, skew)),
                };
                if let Some(each) = each {
                    self.covered_by(range).for_each(|key| emit(Access { key, ..each }));
                }
            }
        }
    }

    fn list(&self, range: &Range, base: Access, emit: &mut impl FnMut(Access)) {
        let base = Access { tied: range.snapshot, ..base };
        range.entries.iter().for_each(|&observation| emit(base.test(observation)));
        let listed = range.entries.iter().map(|entry| entry.key).sorted_unstable().collect_vec();
        for key in self.covered_by(range).filter(|key| listed.binary_search(key).is_err()) {
            emit(base.test(Observation { key, value: Some(ABSENT), version: None }));
        }
    }

    pub fn covered_by(&self, range: &Range) -> impl Iterator<Item = KeyId> {
        let from = (range.namespace, range.lowest());
        let first = self.sorted_keys.partition_point(|&key| self.history.key(key) < from);
        (self.sorted_keys[first..].iter().map(|&key| (key, self.history.key(key))))
            .take_while(|&(_, (namespace, bytes))| namespace == range.namespace && !range.ends_before(bytes))
            .filter(|&(_, (_, bytes))| range.covers(bytes))
            .map(|(key, _)| key)
    }
}
