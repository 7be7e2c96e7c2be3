//! Rebuilds the operations of a witness from their accesses, to put them into words.

use hashbrown::HashSet;
use itertools::Itertools;

use super::key::Record;
use super::keys::{Keys, split_name};
use super::view::View;
use crate::check::expiry;
use crate::history::access::{Access, Life, Role};
use crate::history::*;
use crate::report::Violation;

/// A batch or a range shows only its parts on the keys of the witness.
pub fn describe(view: View, mut part: Vec<Access>, keys: &Keys) -> Violation {
    let View { mut history, accesses, records, slots, .. } = view;
    if let [read] = part[..] {
        // The write that it saw may be forgotten. The one that it missed is not.
        let missed = |put: &&Access| put.key == read.key && put.role == Role::Put && put.end < read.start;
        part.extend(accesses.iter().rfind(missed));
    }
    for &slot in &slots {
        let (namespace, key) = split_name(&keys[slot].name);
        let namespace = history.labels.intern(namespace);
        history.intern_key(namespace, key);
    }
    let key_ids: HashSet<_> = part.iter().map(|access| access.key).collect();
    let numbers: HashSet<_> = part.iter().map(|access| access.operation).collect();
    let is_shown = |access: &&Access| numbers.contains(&access.operation) && key_ids.contains(&access.key);
    let shown: Vec<_> = accesses.iter().filter(is_shown).copied().collect();
    for parts in shown.chunk_by(|a, b| a.operation == b.operation) {
        let Some(record) = records.get(parts[0].operation as usize) else { continue };
        let action = action(&mut history, parts, record);
        add_operation(&mut history, record, action);
    }
    expiry::name(
        Violation::new(&history, Vec::from_iter(key_ids), (0..history.len() as u32).collect()),
        &part,
    )
}

/// The witness that is one range by itself.
pub fn of_range(record: &Record, range: &Range, namespace: &[u8]) -> Violation {
    let mut history = History::new();
    let namespace = history.labels.intern(namespace);
    let action = history.add_range(Range { namespace, ..range.clone() });
    add_operation(&mut history, record, action);
    Violation::new(&history, Vec::new(), vec![0])
}

fn add_operation(history: &mut History, record: &Record, action: Action) {
    let client = history.labels.intern(&record.client);
    let caller = Caller { client, user: client, cluster: NO_LABEL, region: NO_LABEL, server: NO_LABEL };
    let caller = history.intern_caller(caller);
    history.add_source(&record.file);
    history.operations.push(Operation { action, caller, ..record.operation });
}

fn action(history: &mut History, parts: &[Access], record: &Record) -> Action {
    let observation = |test: &Access| Observation {
        key: test.key,
        value: (test.role == Role::Equals).then_some(test.value),
        version: test.version(),
    };
    let is_test = |access: &&Access| matches!(access.role, Role::Equals | Role::Present);
    let tests = |condition| {
        parts.iter().filter(is_test).filter(move |test| test.condition == condition).map(observation)
    };
    match (parts, record.range.as_deref()) {
        (_, Some(range)) => history.add_range(Range {
            namespace: history.key(parts[0].key).0,
            extent: Extent::Nowhere,
            entries: tests(false).collect(),
            ..range.clone()
        }),
        ([Access { role: Role::Append, key, value, .. }], _) => Action::Append(*key, *value),
        ([only], _) if !only.writes() && !only.condition && !record.is_txn => {
            Action::Get(only.key, only.value)
        }
        _ => {
            let puts = parts.iter().filter(|access| access.role == Role::Put);
            let writes = puts.map(|put| (put.key, put.value)).collect();
            let add = |part: &Access| match part.role {
                Role::Number => Add {
                    key: part.key,
                    amount: history.intern_number(part.operand()),
                    before: Some(part.value),
                    is_last: true,
                },
                _ => Add { key: part.key, amount: part.value, before: None, is_last: true },
            };
            let adds = parts.iter().filter(|access| access.role.is_of_add()).map(add).collect();
            let timed = parts.iter().filter(|access| access.life == Life::Timed);
            let lifetimes = timed.map(|access| (access.key, access.length.into())).collect();
            let own = parts.iter().filter(|put| put.writes() && put.version() != record.operation.version);
            let versions = own.filter_map(|put| Some((put.key, put.version()?))).sorted_unstable().collect();
            let form = if record.is_txn { Form::Txn } else { Form::Plain };
            let (conditions, reads) = (tests(true).collect(), tests(false).collect());
            history.add_batch(Batch { form, conditions, reads, versions, writes, adds, lifetimes })
        }
    }
}
