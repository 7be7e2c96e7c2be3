//! Works out what the writes of one record, applied in order, ask of each key and leave in it.

use hashbrown::HashMap;
use itertools::Itertools;

use crate::history::{Add, Batch, History, KeyId, ValueId, counter};

pub enum Write {
    /// With its lifetime in milliseconds.
    Put(ValueId, Option<u64>),
    /// Only a record that is `ok` has the sum.
    Add { amount: i64, sum: Option<i64> },
}

/// Returns why no store could have applied them so, if none could.
pub fn fold(history: &mut History, writes: Vec<(KeyId, Write)>, into: &mut Batch) -> Option<&'static str> {
    let has_adds = writes.iter().any(|(_, write)| matches!(write, Write::Add { .. }));
    if writes.iter().any(|(_, write)| matches!(write, Write::Put(_, Some(_)))) {
        into.lifetimes = lifetimes(&writes);
    }
    // The value of each key that has been put, and the place in `leading` of each that has only been added to.
    let (mut values, mut places) = (HashMap::new(), HashMap::new());
    let (mut leading, mut flaw) = (Vec::new(), None);
    for (key, write) in writes {
        let value = match (write, values.get(&key)) {
            (Write::Put(value, _), _) => value,
            (Write::Add { amount, sum }, Some(&value)) => {
                let due = history.counter(value).and_then(|counter| counter.checked_add(amount));
                if due.is_none() || sum.is_some() && sum != due {
                    flaw = Some("a sum does not follow from the batch's earlier write");
                }
                sum.or(due).map_or(value, |sum| history.intern_number(sum))
            }
            (Write::Add { amount, sum }, None) => {
                let place = *places.entry(key).or_insert_with(|| {
                    leading.push((key, 0, sum.map(|sum| i128::from(sum) - i128::from(amount))));
                    leading.len() - 1
                });
                let (_, total, before) = &mut leading[place];
                *total += i128::from(amount);
                if sum.map(i128::from) != before.map(|before| before + *total) {
                    flaw = Some("a sum does not follow from the batch's earlier add");
                }
                continue;
            }
        };
        if has_adds {
            values.insert(key, value);
        }
        into.writes.push((key, value));
    }
    for (key, total, before) in leading {
        let is_last = !values.contains_key(&key);
        if let Some(before) = before {
            if counter::sum(0, before).is_none() {
                flaw = Some("only an overflow gives that sum");
            }
            if is_last {
                into.writes.push((key, history.intern_number(before + total)));
            }
        }
        let (amount, before) = (history.intern_number(total), before.map(|n| history.intern_number(n)));
        into.adds.push(Add { key, amount, before, is_last });
    }
    flaw
}

/// The last put of each key decides its lifetime.
fn lifetimes(writes: &[(KeyId, Write)]) -> Vec<(KeyId, u64)> {
    let puts = writes.iter().rev().filter_map(|(key, write)| match *write {
        Write::Put(_, lifetime) => Some((*key, lifetime)),
        Write::Add { .. } => None,
    });
    puts.unique_by(|put| put.0).filter_map(|(key, lifetime)| Some((key, lifetime?))).collect()
}
