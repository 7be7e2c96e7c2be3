//! Scans of a namespace's keys: now, at a past revision, and with writes that the rows do not have yet.

use std::collections::BTreeMap;
use std::iter;

use bytes::Bytes;
use disco_proto::Span;
use disco_storage::revisions::rows;
use disco_storage::{Record, keys};

use super::{Rows, Stop};
use crate::messages::KeyValue;

/// To pass so many of a key's values costs about as much as a seek.
const WORTH_A_SEEK: usize = 32;

pub(super) type Keys<'a> = Box<dyn Iterator<Item = Result<(Bytes, KeyValue), Stop>> + 'a>;

/// It shares its memory with the block that it was read from.
pub(super) fn key_value(key: Bytes, record: Record) -> Result<KeyValue, Stop> {
    let meta = record.meta.ok_or(Stop::Damaged)?;
    let (create_revision, mod_revision, version) = (meta.created, meta.modified, meta.puts);
    Ok(KeyValue { key, create_revision, mod_revision, version, value: record.value, lease: meta.lease })
}

fn with_key(key: Bytes, record: Record) -> Result<(Bytes, KeyValue), Stop> {
    Ok((key.clone(), key_value(key, record)?))
}

pub(super) fn present<'a>(rows: &'a dyn Rows, namespace_id: u32, span: &Span) -> Result<Keys<'a>, Stop> {
    let is_one_key = span.end.as_ref().is_some_and(|end| end.strip_suffix(&[0]) == Some(&span.start[..]));
    if is_one_key {
        let found = rows.get(keys::stored(namespace_id, &span.start))?;
        return Ok(Box::new(found.map(|record| with_key(span.start.clone(), record)).into_iter()));
    }
    let scan = rows.scan(&keys::stored_span(namespace_id, span))?;
    Ok(Box::new(
        scan.map(|row| row.and_then(|(key, record)| with_key(key.slice(keys::NAMESPACE_BYTES..), record))),
    ))
}

/// Each key's newest value up to `revision`, unless that is a delete.
pub(super) fn past<'a>(
    source: &'a dyn Rows,
    namespace_id: u32,
    span: &Span,
    revision: i64,
) -> Result<Keys<'a>, Stop> {
    let mut left = rows::values(namespace_id, span);
    let (mut scan, mut settled, mut passed) = (source.scan(&left)?, Bytes::new(), 0);
    let mut next = move || loop {
        let Some((row, record)) = scan.next().transpose()? else { return Ok(None) };
        let (meta, is_settled) = (record.meta.ok_or(Stop::Damaged)?, rows::have_same_key(&row, &settled));
        let key = || rows::key_of_value(&row).ok_or(Stop::Damaged);
        if !is_settled && meta.modified <= revision {
            (settled, passed) = (row.clone(), 0);
            if meta.puts > 0 {
                return with_key(key()?, record).map(Some);
            }
        } else if passed < WORTH_A_SEEK {
            passed += 1;
        } else {
            left.start = rows::value(namespace_id, &key()?, if is_settled { 0 } else { revision });
            (scan, passed) = (source.scan(&left)?, 0);
        }
    };
    Ok(Box::new(iter::from_fn(move || next().transpose())))
}

/// The items of `base`, with `writes` in the place of those that have their keys. `None` is a delete.
pub fn overlay<'a, T: 'a>(
    base: impl Iterator<Item = Result<(Bytes, T), Stop>> + 'a,
    writes: BTreeMap<Bytes, Option<T>>,
) -> Box<dyn Iterator<Item = Result<(Bytes, T), Stop>> + 'a> {
    if writes.is_empty() {
        return Box::new(base);
    }
    let (mut base, mut writes) = (base.peekable(), writes.into_iter().peekable());
    Box::new(iter::from_fn(move || {
        loop {
            let Some((written, _)) = writes.peek() else { return base.next() };
            if let Some(before) = base.next_if(|item| !item.as_ref().is_ok_and(|(key, _)| key >= written)) {
                return Some(before);
            }
            base.next_if(|item| item.as_ref().is_ok_and(|(key, _)| key == written));
            if let Some((key, Some(item))) = writes.next() {
                return Some(Ok((key, item)));
            }
        }
    }))
}

#[cfg(test)]
mod tests {
    use disco_proto::ids::Version;
    use disco_storage::revisions::Meta;

    use super::*;
    use crate::owner::Scan;

    impl Rows for BTreeMap<Bytes, Record> {
        fn get(&self, key: Bytes) -> Result<Option<Record>, Stop> {
            Ok(BTreeMap::get(self, &key).cloned())
        }

        fn scan(&self, span: &Span) -> Result<Scan<'_>, Stop> {
            let span = span.clone();
            Ok(Box::new(self.clone().into_iter().filter(move |(key, _)| span.contains(key)).map(Ok)))
        }

        fn reserve(&self, _: usize) -> Result<(), Stop> {
            Ok(())
        }
    }

    #[test]
    fn a_past_scan_and_an_overlay_give_what_a_copy_of_each_revision_has() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let (mut rng, keys) = (fastrand::Rng::with_seed(seed), ["a", "a\0", "a\0\0", "b"].map(Bytes::from));
        let (mut stored, mut copies) = (BTreeMap::new(), vec![BTreeMap::new(); 2]);
        // Enough values of each key for seeks.
        for modified in 2..400 {
            let (key, puts, mut copy) =
                (keys[rng.usize(..4)].clone(), rng.i64(0..3), copies[copies.len() - 1].clone());
            let meta = Some(Meta { modified, puts, ..Meta::default() });
            stored.insert(
                rows::value(1, &key, modified),
                Record { meta, ..Record::plain(Version(1), Bytes::new()) },
            );
            if puts > 0 {
                copy.insert(key, modified)
            } else {
                copy.remove(&key)
            };
            copies.push(copy);
        }
        for (revision, copy) in (0..).zip(&copies) {
            let span = Span { start: keys[rng.usize(..2)].clone(), end: rng.bool().then(|| keys[3].clone()) };
            let found = || {
                past(&stored, 1, &span, revision)
                    .unwrap()
                    .map(|it| it.map(|(key, kv)| (key, kv.mod_revision)))
            };
            let mut due = copy.clone();
            due.retain(|key, _| span.contains(key));
            assert!(found().map(Result::unwrap).eq(due.clone()), "at {revision}");
            let writes =
                BTreeMap::from_iter((0..2).map(|_| (keys[rng.usize(..4)].clone(), rng.bool().then_some(0))));
            for (key, write) in writes.clone() {
                if let Some(write) = write {
                    due.insert(key, write)
                } else {
                    due.remove(&key)
                };
            }
            assert!(overlay(found(), writes).map(Result::unwrap).eq(due));
        }
    }
}
