//! Puts keys and operations into words.

use base64::Engine;
use disco_text::quote::{self, quote};
use hashbrown::HashMap;
use serde::Serialize;

use crate::history::watch::{self, Event, Origin, Positions, Watch};
use crate::history::*;

/// The parts of a batch or a range that are spelled out.
const LISTED: usize = 6;

/// A key as JSON names it.
#[derive(Debug, Serialize)]
pub struct KeyName {
    namespace: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    key_base64: Option<String>,
}

impl KeyName {
    pub fn new(history: &History, key: KeyId) -> Self {
        let (namespace, bytes) = history.key(key);
        let key = str::from_utf8(bytes).ok().map(str::to_owned);
        let key_base64 = key.is_none().then(|| base64::prelude::BASE64_STANDARD.encode(bytes));
        Self { namespace: String::from_utf8_lossy(history.label(namespace)).into_owned(), key, key_base64 }
    }
}

pub fn key(history: &History, key: KeyId) -> String {
    let (namespace, bytes) = history.key(key);
    match history.label(namespace) {
        b"default" => format!("key {}", quote(bytes)),
        file if bytes.is_empty() && !history.clocked() => format!("the register of {}", quote::name(file)),
        namespace => format!("key {} in {}", quote(bytes), quote::name(namespace)),
    }
}

/// The keys that a range asks for.
pub fn range(history: &History, range: &Range) -> String {
    match history.label(range.namespace) {
        b"default" => format!("range {}", bounds(range)),
        namespace => format!("range {} in {}", bounds(range), quote::name(namespace)),
    }
}

fn bounds(range: &Range) -> String {
    let after = range.start_after.as_deref().filter(|_| range.kind != RangeKind::List).unwrap_or_default();
    let named = [("from", &range.start_key[..]), ("after", after), ("below", &range.end_key[..])];
    let given = named.into_iter().filter(|(_, key)| !key.is_empty());
    given.fold(quote(&range.prefix), |text, (word, key)| format!("{text} {word} {}", quote(key)))
}

pub fn value(history: &History, value: ValueId) -> String {
    match value {
        ABSENT => "absent".into(),
        UNNAMED => "?".into(),
        _ => quote(history.value(value)),
    }
}

/// A list differs from its neighbours at its end, so that is what shows of a long one.
fn elements(history: &History, list: ValueId) -> String {
    let bytes = history.value(list);
    if list != ABSENT && !list::is_list(bytes) {
        return value(history, list);
    }
    let mut elements = list::elements(bytes).rev();
    let mut shown: Vec<_> = elements.by_ref().take(2 * LISTED).map(quote::name).collect();
    shown.extend(elements.next().map(|_| "…".into()));
    shown.reverse();
    format!("[{}]", shown.join(" "))
}

pub fn client(history: &History, operation: u32) -> String {
    quote::name(history.label(history.caller_of(operation).client))
}

/// An operation and its outcome. Of a batch or a range, only the parts on the `keys` of interest are sure to show.
pub fn operation(history: &History, operation: &Operation, keys: &[KeyId]) -> String {
    // The one register of a Jepsen history has no name.
    let name = |key| match history.key(key).1 {
        [] => String::new(),
        name => quote(name) + " ",
    };
    let at = |version: Option<u64>| version.map(|version| format!(" @{version}")).unwrap_or_default();
    let seen = |observation: &Observation| {
        observation.value.map_or("present".into(), |seen| value(history, seen)) + &at(observation.version)
    };
    let write = |&(key, written): &(KeyId, ValueId)| match written {
        ABSENT => format!("delete {}", name(key)).trim_end().to_owned(),
        _ => format!("put {}= {}", name(key), value(history, written)),
    };
    let version = at(operation.version);
    let text = match operation.action {
        Action::Get(key, _) if operation.status != Status::Ok => format!("get {}", name(key)),
        Action::Get(key, read) => format!("get {}→ {}{version}", name(key), value(history, read)),
        Action::Put(key, written) => write(&(key, written)) + &version,
        Action::Append(key, added) => format!("append {}+ {}{version}", name(key), value(history, added)),
        Action::Lock(key) => format!("hold lock {}{}", name(key), version.trim_start()),
        Action::Watch(at) => watch_record(history, &history.watches[at as usize], keys),
        Action::Batch(batch) if let Some((tested, millis)) = history.batches[batch as usize].renewal() => {
            format!("renew {}for {millis}ms{}", name(tested.key), at(tested.version))
        }
        Action::Batch(at) if let Batch { form: Form::Mutex, writes, .. } = &history.batches[at as usize] => {
            let verb = if writes[0].1 == ABSENT { "release" } else { "acquire" };
            format!("{verb} {}", name(writes[0].0)).trim_end().to_owned()
        }
        Action::Batch(at)
            if let Batch { form: Form::Lists, reads, writes, .. } = &history.batches[at as usize] =>
        {
            let reads = reads.iter().map(|read| (read.key, "get", "→", read.value.unwrap_or(UNNAMED)));
            let parts: Vec<_> =
                reads.chain(writes.iter().map(|&(key, tail)| (key, "append", "+", tail))).collect();
            let part = |&(key, verb, sign, value): &(_, _, _, _)| {
                format!("{verb} {}{sign} {}", name(key), elements(history, value))
            };
            format!("txn: {}", list(&parts, |part| keys.contains(&part.0), part))
        }
        Action::Batch(batch) => {
            let batch @ Batch { form, conditions, reads, writes, adds, lifetimes, .. } =
                &history.batches[batch as usize];
            let lifetime =
                |key| lifetimes.iter().find(|life| life.0 == key).map(|life| format!(" for {}ms", life.1));
            let changes = changes(history, writes, adds);
            let alone = |observation: &Observation| {
                !form.is_txn() && matches!(changes[..], [(key, _)] if key == observation.key)
            };
            let condition =
                |s: &Observation| if alone(s) { seen(s) } else { format!("{}is {}", name(s.key), seen(s)) };
            let conditions = list(conditions, |observation| keys.contains(&observation.key), condition);
            let joint = if conditions.is_empty() { "" } else { " if " };
            let kind = match form {
                Form::Txn => "txn: ",
                _ if changes.len() == 1 => "",
                _ => "batch: ",
            };
            let change = |&(key, ref change): &(KeyId, Change)| match *change {
                Change::Put(value) => write(&(key, value)) + &lifetime(key).unwrap_or_default(),
                Change::Add(amount, None) => format!("add {}{amount:+}", name(key)),
                Change::Add(amount, Some(sum)) => format!("add {}{amount:+} → {sum}", name(key)),
            };
            let versioned = |write: &(KeyId, Change)| change(write) + &at(batch.version_of(write.0));
            let writes = list(&changes, |(key, _)| keys.contains(key), versioned);
            let read = |read: &Observation| format!("get {}→ {}", name(read.key), seen(read));
            let reads = list(reads, |read| keys.contains(&read.key), read);
            let comma = if reads.is_empty() || writes.is_empty() { "" } else { ", " };
            let effects = format!("{kind}{reads}{comma}{writes}{version}");
            format!("{}{joint}{conditions}", effects.trim_end())
        }
        Action::Range(range) => {
            let range = &history.ranges[range as usize];
            let entry =
                |observation: &Observation| format!("{}= {}", name(observation.key), seen(observation));
            let entries = list(&range.entries, |observation| keys.contains(&observation.key), entry);
            let missed = |&&key: &&KeyId| misses(history, range, key) && operation.status == Status::Ok;
            let missed = keys.iter().filter(missed).take(LISTED);
            let missed: String = missed.map(|&key| format!(", {}absent", name(key))).collect();
            let count =
                |Count { keys, at_least }| format!(" → {keys}{}", if at_least { ", its limit" } else { "" });
            let (bounds, count) = (bounds(range), range.count.map(count).unwrap_or_default());
            let order = if range.reverse { " reversed" } else { "" };
            match (range.kind, range.snapshot) {
                (RangeKind::List, true) => format!("snapshot {bounds}{order} → [{entries}]{missed}"),
                (RangeKind::List, false) => format!("getrange {bounds}{order} → [{entries}]{missed}"),
                (RangeKind::Count, true) => format!("snapshot count {bounds}{count}"),
                (RangeKind::Count, false) => format!("count {bounds}{count}"),
                (RangeKind::Delete, _) => format!("deleterange {bounds}{count}"),
            }
        }
    };
    match operation.status {
        Status::Ok => text,
        Status::ConditionFailed => text + " (condition failed)",
        Status::Fail => text + " (failed)",
        Status::Unknown => text + " (outcome unknown)",
    }
}

pub fn watch(history: &History, watch: &Watch) -> String {
    format!("watch {}", quote(history.label(watch.id)))
}

fn watch_record(history: &History, record: &Watch, keys: &[KeyId]) -> String {
    let positions = |positions: &Positions| {
        list(positions, |_| true, |(shard, version)| format!("shard {shard} @{version}"))
    };
    let origin = match &record.origin {
        None => String::new(),
        Some(Origin::Now) => " from now".into(),
        Some(Origin::Snapshot) => " from a snapshot".into(),
        Some(Origin::Cursor(cursor)) => format!(" from ({})", positions(cursor)),
    };
    let event = |event: &Event| match event {
        Event::Change(change) => self::event(history, change),
        Event::Reset => "reset".into(),
        Event::Ready(at) => format!("ready ({})", positions(at)),
        Event::Progress(at) => format!("progress ({})", positions(at)),
    };
    let of_interest = |event: &Event| !matches!(event, Event::Change(change) if !keys.contains(&change.key));
    let events = list(&record.events, of_interest, event);
    format!("{} #{} on {}{origin} → [{events}]", watch(history, record), record.seq, quote(&record.prefix))
}

pub fn event(history: &History, change: &watch::Change) -> String {
    let (key, version) = (quote(history.key(change.key).1), change.version);
    match change.value {
        ABSENT => format!("{} {key} @{version}", if change.expired { "expire" } else { "delete" }),
        put => format!("put {key} = {} @{version}", value(history, put)),
    }
}

enum Change {
    Put(ValueId),
    /// With its sum, if that is known.
    Add(i128, Option<i128>),
}

/// The adds of a batch, and then its writes but for those that only store a sum.
fn changes(history: &History, writes: &[(KeyId, ValueId)], adds: &[Add]) -> Vec<(KeyId, Change)> {
    let number = |value| counter::amount(history.value(value));
    let sum = |add: &Add| add.before.map(|before| number(before) + number(add.amount));
    let sums: HashMap<_, _> = adds.iter().filter_map(|add| Some((add.key, sum(add)?.to_string()))).collect();
    let is_sum = |key, value| sums.get(&key).is_some_and(|sum| sum.as_bytes() == history.value(value));
    let puts = writes.iter().filter(|&&(key, value)| !is_sum(key, value));
    (adds.iter().map(|add| (add.key, Change::Add(number(add.amount), sum(add)))))
        .chain(puts.map(|&(key, value)| (key, Change::Put(value))))
        .collect()
}

fn misses(history: &History, range: &Range, key: KeyId) -> bool {
    let (namespace, bytes) = history.key(key);
    namespace == range.namespace && range.covers(bytes) && range.entries.iter().all(|entry| entry.key != key)
}

fn list<T>(items: &[T], of_interest: impl Fn(&T) -> bool, show: impl Fn(&T) -> String) -> String {
    let chosen = items.iter().filter(|item| items.len() <= LISTED || of_interest(item));
    let mut shown: Vec<_> = chosen.take(LISTED).map(show).collect();
    if shown.len() < items.len() {
        shown.push(format!("{} more", items.len() - shown.len()));
    }
    shown.join(", ")
}
