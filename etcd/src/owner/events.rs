//! The events that a poll gets: from changes that its shard has in memory, or from the stored ones.

use bytes::Bytes;
use disco_proto::Span;
use disco_storage::Record;
use disco_storage::revisions::{Change, rows};
use prost::Message;

use super::scan::key_value;
use super::{Context, Rows, Stop};
use crate::messages::commands::{Poll, Polled};
use crate::messages::event::EventType;
use crate::messages::{Event, KeyValue, append_field, span_of};

/// Their field in a WatchResponse.
const EVENTS: u8 = 11;
/// A poll reads no further revision after so many changes, even if none was of its keys.
const MAX_CHANGES_READ: usize = 16 << 10;

pub struct Events<'a> {
    poll: &'a Poll,
    namespace_id: u32,
    span: Span,
    encoded: Vec<u8>,
}

impl<'a> Events<'a> {
    pub fn new(poll: &'a Poll, namespace_id: u32) -> Self {
        Self { poll, namespace_id, span: span_of(&poll.key, &poll.range_end), encoded: Vec::new() }
    }

    /// Whether the poll has had its last revision, if it has got so many bytes and this one comes next.
    pub fn ends_before(&self, revision: i64, bytes: usize) -> bool {
        (bytes > 0 && bytes >= self.poll.room as usize) || (self.poll.until > 0 && revision > self.poll.until)
    }

    #[inline]
    pub fn wants(&self, revision: i64, key: &[u8], is_delete: bool) -> bool {
        let is_filtered = if is_delete { self.poll.no_deletes } else { self.poll.no_puts };
        revision > self.poll.after && !is_filtered && self.span.contains(key)
    }

    /// `record` is what a put has stored, if that is at hand.
    pub fn push(
        &mut self,
        source: &dyn Rows,
        revision: i64,
        change: Change,
        record: Option<Record>,
    ) -> Result<(), Stop> {
        let value_at = |revision, record: Option<Record>| {
            let stored = || source.get(rows::value(self.namespace_id, &change.key, revision));
            key_value(
                change.key.clone(),
                record.map_or_else(stored, |it| Ok(Some(it)))?.ok_or(Stop::Damaged)?,
            )
        };
        let has_previous = self.poll.prev_kv && change.previous > 0;
        let prev_kv = has_previous.then(|| value_at(change.previous, None)).transpose()?;
        let (kind, kv) = match change.is_delete {
            true => (
                EventType::Delete,
                KeyValue { key: change.key, mod_revision: revision, ..Default::default() },
            ),
            false => (EventType::Put, value_at(revision, record)?),
        };
        let event = Event { r#type: kind.into(), kv: Some(kv), prev_kv };
        source.reserve(event.encoded_len())?;
        append_field(&mut self.encoded, EVENTS, &event);
        Ok(())
    }

    pub fn finish(self) -> Bytes {
        self.encoded.into()
    }
}

impl Polled {
    /// A revision is never split, so only this bounds what a reply holds (I12).
    pub fn within(self, most: u32) -> Self {
        let needs = self.events.len() as u32;
        if most > 0 && needs > most { Self { events: Bytes::new(), needs, ..self } } else { self }
    }
}

/// All of the reply but its position and period.
pub fn events_in_history(
    poll: &Poll,
    Context { rows: source, head, .. }: Context<'_>,
) -> Result<Polled, Stop> {
    let first = poll.after.saturating_add(1);
    if first < head.compacted {
        return Ok(Polled { compacted: head.compacted.max(1), ..Polled::default() });
    }
    let (mut events, mut last, mut through) =
        (Events::new(poll, head.namespace_id), poll.after, head.revision);
    for (read, row) in source.scan(&rows::changes_from(head.namespace_id, first))?.enumerate() {
        let (row, record) = row?;
        let (revision, change) = Change::parse(&row, record).ok_or(Stop::Damaged)?;
        if revision > last && (read >= MAX_CHANGES_READ || events.ends_before(revision, events.encoded.len()))
        {
            through = revision - 1;
            break;
        }
        last = revision;
        if events.wants(revision, &change.key, change.is_delete) {
            events.push(source, revision, change, None)?;
        }
    }
    Ok(Polled { events: events.finish(), through: through.max(poll.after), ..Polled::default() })
}
