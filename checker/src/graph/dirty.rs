//! Names a read of what no transaction left behind: the write of one that failed (G1a), or a passing one (G1b).

use hashbrown::HashMap;
use itertools::Either;

use super::Anomaly;
use crate::history::access::{Access, Role};
use crate::history::{ABSENT, Action, Form, History, Status, list};
use crate::report::Kind;

/// A value, or an element of a list, that makes a read wrong in any order.
pub struct Unwritten<'a> {
    pub read: Access,
    pub bytes: &'a [u8],
    /// The list ends within the appends of one transaction, which begin with this element.
    pub is_cut: bool,
}

/// For each list of reads, the first dirty one.
pub fn find(history: &History, units: &[Vec<Unwritten>]) -> Vec<Option<Anomaly>> {
    let mut found: Vec<Option<Anomaly>> = units.iter().map(|_| None).collect();
    let mut wanted = HashMap::new();
    for (unit, reads) in units.iter().enumerate() {
        for read in reads {
            wanted.entry((read.read.key, read.bytes)).or_insert((unit, read));
        }
    }
    for (number, operation) in (0..).zip(&history.operations).take_while(|_| !wanted.is_empty()) {
        let (writes, is_list) = match operation.action {
            Action::Put(key, value) => (Either::Left([(key, value)].into_iter()), false),
            Action::Batch(at) => {
                let batch = &history.batches[at as usize];
                (Either::Right(batch.writes.iter().copied()), batch.form == Form::Lists)
            }
            _ => continue,
        };
        for (key, value) in writes {
            let bytes = history.value(value);
            let parts = if is_list {
                Either::Left(list::elements(bytes))
            } else {
                Either::Right([bytes].into_iter())
            };
            let reads = parts.filter(|_| value != ABSENT).filter_map(|part| wanted.get(&(key, part)));
            for &(unit, &Unwritten { read, is_cut, .. }) in
                reads.filter(|found| found.1.read.operation != number)
            {
                let (kind, detail) = match operation.status {
                    Status::Fail | Status::ConditionFailed => {
                        (Kind::G1a, "a read saw the write of a call that failed")
                    }
                    _ if is_list && !is_cut => continue,
                    _ => (Kind::G1b, "a read saw a write that was not its transaction's last to the key"),
                };
                if found[unit].as_ref().is_none_or(|other| read.end < other.witness[0].end) {
                    let witness = vec![read, Access::new(number, key, Role::Put, value)];
                    found[unit] = Some(Anomaly { kind, detail, witness, cycle: Vec::new() });
                }
            }
        }
    }
    found
}
