//! Reads the value of a Jepsen `:txn`: reads, and either writes of registers or appends to lists.
//!
//! They run in order, so a read may see the transaction's own writes. Each is turned into what it says of the
//! moment before the transaction.

use disco_text::records::{Datum, Kind};
use hashbrown::HashMap;
use itertools::Itertools;

use crate::history::{ABSENT, Batch, Form, History, KeyId, LabelId, Observation, ValueId, list};
use crate::limits::TXN_PARTS;

const OWN_WRITE: &str = "a read does not show the transaction's own earlier write";

/// Reads the transactions of one file.
#[derive(Default)]
pub struct Txns {
    has_writes: bool,
    has_appends: bool,
    /// What the transaction in hand has written and appended so far.
    written: HashMap<KeyId, ValueId>,
    appended: HashMap<KeyId, Vec<u8>>,
    scratch: Vec<u8>,
}

pub struct Txn {
    pub batch: Batch,
    /// Why no store could have answered so.
    pub flaw: Option<&'static str>,
}

impl Txns {
    /// Reads count only if it `is_answered`.
    pub fn read(
        &mut self,
        history: &mut History,
        namespace: LabelId,
        value: &Datum,
        is_answered: bool,
    ) -> Result<Txn, String> {
        if value.kind() != Some(Kind::List) {
            return Err(format!(
                "the value of a txn must be a list such as [[:r 1 nil]], not {}",
                value.shown()
            ));
        }
        let (mut reads, mut writes, mut flaw, mut form) = (Vec::new(), Vec::new(), None, Form::Txn);
        for (count, part) in value.items().enumerate() {
            if count == TXN_PARTS {
                return Err(too_many_parts());
            }
            let Some((f, key, value)) =
                part.items().collect_tuple().filter(|_| part.kind() == Some(Kind::List))
            else {
                return Err(format!("each part of a txn must be [f key value], not {}", part.shown()));
            };
            let key = history.intern_key(namespace, key.text().as_bytes());
            match f.word().as_deref() {
                Some("r" | "read") if !is_answered => {}
                Some("r" | "read") => {
                    form = if value.kind().is_some() { Form::Lists } else { form };
                    match self.seen_before(history, key, &value)? {
                        Ok(seen) => reads.extend(seen.map(|seen| Observation {
                            key,
                            value: Some(seen),
                            version: None,
                        })),
                        Err(found) => flaw = Some(found),
                    }
                }
                Some("w" | "write") => {
                    let value = scalar(history, &value)?;
                    self.written.insert(key, value);
                    writes.push((key, value));
                    self.has_writes = true;
                }
                Some("append") => {
                    list::push(self.appended.entry(key).or_default(), &value.text());
                    (self.has_appends, form) = (true, Form::Lists);
                }
                _ => {
                    return Err(format!(
                        "unknown operation {} in a txn; the known ones are r, w and append",
                        f.shown()
                    ));
                }
            }
        }
        if self.has_writes && (self.has_appends || form == Form::Lists) {
            return Err(
                "unknown model: the txns of one file must all write registers, or all append to lists".into(),
            );
        }
        self.written.clear();
        if !self.appended.is_empty() {
            writes = self.appended.drain().map(|(key, tail)| (key, history.intern_value(&tail))).collect();
            writes.sort_unstable();
        }
        writes.shrink_to_fit();
        Ok(Txn { batch: Batch { form, reads: reads.as_slice().into(), writes, ..Batch::default() }, flaw })
    }

    /// What a read says that its key held before the transaction, or how it contradicts the transaction.
    fn seen_before(&mut self, history: &mut History, key: KeyId, value: &Datum) -> Result<Seen, String> {
        let own = self.appended.get(&key).map_or(&[][..], Vec::as_slice);
        if value.kind() != Some(Kind::List) && own.is_empty() {
            let seen = scalar(history, value)?;
            return Ok(match self.written.get(&key) {
                None => Ok(Some(seen)),
                Some(&own) => (own == seen).then_some(None).ok_or(OWN_WRITE),
            });
        }
        self.scratch.clear();
        value.items().for_each(|element| list::push(&mut self.scratch, &element.text()));
        let intern = |head: &[u8]| Some(if head.is_empty() { ABSENT } else { history.intern_value(head) });
        Ok(list::strip_tail(&self.scratch, own).map(intern).ok_or(OWN_WRITE))
    }
}

type Seen = Result<Option<ValueId>, &'static str>;

pub fn too_many_parts() -> String {
    format!("a txn has more than {TXN_PARTS} conditions, reads and writes")
}

fn scalar(history: &mut History, value: &Datum) -> Result<ValueId, String> {
    match value {
        Datum::Nil => Ok(ABSENT),
        _ if value.kind().is_some() => Err(format!(
            "unknown model: {} is neither a register's value nor a list that was read",
            value.shown()
        )),
        _ => Ok(history.intern_value(value.text().as_bytes())),
    }
}
