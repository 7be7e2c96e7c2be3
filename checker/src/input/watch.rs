//! Reads the record of a watch.

use disco_text::fields;
use disco_text::records::{Datum, Field, bytes, given};

use super::typed::*;
use crate::history::watch::{Change, Event, Origin, Positions, Watch};
use crate::history::{ABSENT, Action, History, LabelId};

fields! { WatchFields { watch, seq, prefix, prefix_base64, key, key_base64, from, positions, sample, events } }
fields! { EventFields { event, key, key_base64, value, value_base64, version, shard, positions } }

pub fn add(history: &mut History, record: &Datum, namespace: LabelId) -> Parsed<Action> {
    let fields = WatchFields::of(record)?;
    let key = bytes(fields.key, fields.key_base64, "key")?;
    let is_key = key.is_some();
    let prefix = required(key.or(bytes(fields.prefix, fields.prefix_base64, "prefix")?), "prefix")?.into();
    let id = history.labels.intern(required(given(fields.watch), "watch")?.text().as_bytes());
    let seq = number(fields.seq, "seq")?;
    let origin = (seq == 0).then(|| origin(&fields)).transpose()?;
    let events =
        list(fields.events, "events")?.map(|item| event(history, &EventFields::of(&item)?, namespace));
    let (events, sample) = (events.collect::<Parsed<_>>()?, sample(fields.sample)?);
    history.watches.push(Watch { id, seq, namespace, prefix, is_key, sample, origin, events });
    Ok(Action::Watch(history.watches.len() as u32 - 1))
}

fn origin(fields: &WatchFields) -> Parsed<Origin> {
    let from = required(given(fields.from), "from")?;
    match from.word().as_deref() {
        Some("now") => Ok(Origin::Now),
        Some("snapshot") => Ok(Origin::Snapshot),
        Some("cursor") => positions(fields.positions).map(Origin::Cursor),
        _ => Err(format!("\"from\" must be now, snapshot or cursor, not {}", from.shown())),
    }
}

fn event(history: &mut History, fields: &EventFields, namespace: LabelId) -> Parsed<Event> {
    let name = required(given(fields.event), "event")?;
    let (value, expired) = match name.word().as_deref() {
        Some("reset") => return Ok(Event::Reset),
        Some("ready") => return positions(fields.positions).map(Event::Ready),
        Some("progress") => return positions(fields.positions).map(Event::Progress),
        Some("put") => {
            let value = required(bytes(fields.value, fields.value_base64, "value")?, "value")?;
            (history.intern_value(&value), false)
        }
        Some("delete") => (ABSENT, false),
        Some("expire") => (ABSENT, true),
        _ => {
            let known = "put, delete, expire, reset, ready, progress";
            return Err(format!("unknown event {}; the known ones are {known}", name.shown()));
        }
    };
    history.has_lifetimes |= expired;
    let key = history.intern_key(namespace, &required(bytes(fields.key, fields.key_base64, "key")?, "key")?);
    let (version, shard) = (number(fields.version, "version")?, number(fields.shard, "shard")?);
    Ok(Event::Change(Change { key, value, version, shard, expired }))
}

fn positions(field: Field) -> Parsed<Positions> {
    let pairs = required(given(field), "positions")?.pairs()?.iter();
    let position = |[shard, version]: &[Datum; 2]| {
        Ok((number(Some(shard), "a shard in positions")?, number(Some(version), "a version in positions")?))
    };
    pairs.map(position).collect()
}

fn number(field: Field, name: &str) -> Parsed<u64> {
    required(unsigned(field, name)?, name)
}
