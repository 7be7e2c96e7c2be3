//! A violation and its witness, in a form that needs the history no longer.

use itertools::Itertools;
use serde::Serialize;

use super::Kind;
use super::cycle::{self, Arrow, Link};
use super::describe::{self, KeyName};
use crate::history::access::FIRST_ADDED;
use crate::history::{History, KeyId, Status};
use crate::limits::ANSWER_WITNESS_KEYS;

#[derive(Debug, Serialize)]
pub struct Violation {
    #[serde(skip)]
    pub key_ids: Vec<KeyId>,
    /// The keys, in words.
    #[serde(skip)]
    pub place: String,
    #[serde(skip)]
    pub clocked: bool,
    /// Its witness is records of etcd's API, which are not among the history's operations.
    #[serde(skip)]
    pub is_of_etcd: bool,
    keys: Vec<KeyName>,
    pub witness: Vec<Entry>,
    /// What is wrong with one answer, where no order of operations is at fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub kind: Option<Kind>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub cycle: Vec<Arrow>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Entry {
    #[serde(skip)]
    pub number: u32,
    /// Its name on the cycle.
    #[serde(skip)]
    pub label: Option<String>,
    pub file: String,
    pub line: u32,
    pub client: String,
    pub operation: String,
    pub start: i64,
    pub end: Option<i64>,
}

impl Entry {
    pub fn new(history: &History, number: u32, keys: &[KeyId]) -> Self {
        let operation = &history.operations[number as usize];
        Self {
            number,
            label: None,
            file: history.source_of(number).name.clone(),
            line: operation.line,
            client: describe::client(history, number),
            operation: describe::operation(history, operation, keys),
            start: operation.start,
            end: (operation.status != Status::Unknown).then_some(operation.end),
        }
    }
}

impl Violation {
    pub fn new(history: &History, keys: Vec<KeyId>, operations: Vec<u32>) -> Self {
        let keys = keys.into_iter().sorted_unstable().dedup().collect_vec();
        let by_start = |&number: &u32| (history.operations[number as usize].start, number);
        let recorded = operations.into_iter().filter(|&number| number < FIRST_ADDED);
        let operations = recorded.sorted_unstable_by_key(by_start).dedup().collect_vec();
        let mut place = keys.iter().take(3).map(|&key| describe::key(history, key)).join(" and ");
        if keys.len() > 3 {
            place += &format!(" and {} more", keys.len() - 3);
        }
        if let ([only], []) = (&operations[..], &keys[..])
            && let Some(range) = history.range_of(&history.operations[*only as usize])
        {
            place = describe::range(history, range);
        }
        Self {
            is_of_etcd: false,
            reason: None,
            kind: None,
            cycle: Vec::new(),
            place,
            clocked: operations.iter().all(|&number| history.source_of(number).clocked),
            witness: operations.iter().map(|&number| Entry::new(history, number, &keys)).collect(),
            keys: keys.iter().map(|&key| KeyName::new(history, key)).collect(),
            key_ids: keys,
        }
    }

    /// Of an operation whose answer contradicts its own request.
    pub fn of_flaw(history: &History, operation: u32, flaw: &str) -> Self {
        let mut keys = Vec::new();
        history.each_named_key(&history.operations[operation as usize], |key| keys.push(key));
        keys.truncate(ANSWER_WITNESS_KEYS);
        Self::new(history, keys, vec![operation]).because(flaw.into())
    }

    pub fn of_etcd(place: String, witness: Vec<Entry>) -> Self {
        let (key_ids, keys, cycle) = Default::default();
        Self {
            key_ids,
            place,
            clocked: true,
            is_of_etcd: true,
            keys,
            witness,
            reason: None,
            kind: None,
            cycle,
        }
    }

    pub fn with_cycle(mut self, history: &History, links: &[Link]) -> Self {
        self.cycle = cycle::arrows(history, links, &mut self.witness);
        self
    }

    pub fn because(self, reason: String) -> Self {
        Self { reason: Some(reason), ..self }
    }

    pub fn named(self, kind: Kind, detail: &str) -> Self {
        Self { kind: Some(kind), ..self.because(format!("{}: {detail}", kind.words())) }
    }
}
