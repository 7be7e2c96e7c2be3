//! Judges the records of watches and locks as they come. No record that is still to be read can mend what it finds.

use std::sync::Arc;

use disco_text::quote;

use super::keys;
use super::outcome::{Cause, Summary};
use super::recent::Recent;
use super::settings::Settings;
use crate::history::watch::Watch;
use crate::history::{Action, History, KeyId};
use crate::limits::HOLDS_PER_LOCK;
use crate::locks::Holds;
use crate::report::{Breach, Entry, Violation};
use crate::watches::stream::Stream;

/// About what a record takes once it is put into words.
const RECORD_BYTES: usize = 512;

/// A watch or a lock that has had its one alarm is `None`.
pub struct Watchers {
    streams: Recent<Option<Stream<Arc<Entry>>>>,
    locks: Recent<Option<Holds<Arc<Entry>>>>,
    skew: i64,
}

impl Watchers {
    pub fn new(Settings { memory, skew, .. }: Settings) -> Self {
        Self { streams: Recent::new(memory / 8), locks: Recent::new(memory / 16), skew }
    }

    pub fn add(&mut self, history: &History, number: u32, summary: &mut Summary) {
        let record = Arc::new(Entry::new(history, number, &[]));
        let judged = match history.operations[number as usize].action {
            Action::Watch(at) => self.add_events(history, &history.watches[at as usize], &record, summary),
            Action::Lock(key) => self.add_hold(history, key, &record, summary),
            _ => return,
        };
        match judged {
            None => summary.skip(Cause::AfterViolation, 1, String::new),
            Some(Ok(())) => {}
            Some(Err(Breach { kind, detail, key, records })) => {
                let mut violation = Violation::new(history, vec![key], vec![number]).named(kind, &detail);
                let earlier = records.iter().filter(|other| !Arc::ptr_eq(other, &record));
                violation.witness.splice(..0, earlier.map(|entry| Entry::clone(entry)));
                violation.witness.sort_by_key(|entry| entry.start);
                summary.alarm(&violation);
            }
        }
    }

    fn add_events(
        &mut self,
        history: &History,
        watch: &Watch,
        record: &Arc<Entry>,
        summary: &mut Summary,
    ) -> Judged {
        let name =
            keys::name(history.label(history.caller_of(record.number).client), history.label(watch.id));
        let known = self.streams.take(&name);
        let cause = if known.is_none() && self.streams.has_forgotten { Cause::Memory } else { Cause::Late };
        let mut stream = known.unwrap_or_else(|| Some(Stream::new()));
        let judged = stream.as_mut().map(|stream| {
            summary.skip(cause, (watch.seq != stream.next_seq).into(), || {
                format!(
                    "{}: it does not follow the last record of its watch",
                    quote::place(&record.file, record.line)
                )
            });
            if watch.seq < stream.next_seq {
                return Ok(());
            }
            stream.open(watch);
            watch.events.iter().try_for_each(|event| stream.take(history, event, record))
        });
        let stream = stream.filter(|_| matches!(judged, Some(Ok(()))));
        let (records, hashes) = stream.as_ref().map_or((0, 0), Stream::size);
        self.streams.put(name, stream, records * RECORD_BYTES + hashes * size_of::<u128>());
        judged
    }

    fn add_hold(
        &mut self,
        history: &History,
        key: KeyId,
        record: &Arc<Entry>,
        summary: &mut Summary,
    ) -> Judged {
        let (namespace, bytes) = history.key(key);
        let name = keys::name(history.label(namespace), bytes);
        let known = self.locks.take(&name);
        summary.skip(Cause::Memory, (known.is_none() && self.locks.has_forgotten).into(), || {
            format!("the lock {} may be forgotten; raise --memory-limit", quote::quote(bytes))
        });
        let mut holds = known.unwrap_or_else(|| Some(Holds::default()));
        let operation = &history.operations[record.number as usize];
        let judged = holds.as_mut().map(|holds| holds.add(key, operation, self.skew, record.clone()));
        let mut holds = holds.filter(|_| matches!(judged, Some(Ok(()))));
        let kept = holds.as_mut().map_or(0, |holds| holds.trim(HOLDS_PER_LOCK));
        self.locks.put(name, holds, kept * RECORD_BYTES);
        judged
    }
}

/// `None` after an earlier alarm.
type Judged = Option<Result<(), Breach<Arc<Entry>>>>;
