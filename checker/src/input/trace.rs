//! Reads the records of our own trace format, which `docs/check/traces.md` defines.

use disco_text::fields;
use disco_text::quote::quote;
use disco_text::records::{Datum, Field, Kind, bytes, given};

use super::jepsen_txn::too_many_parts;
use super::typed::*;
use super::watch;
use super::writes::{self, Write};
use crate::history::*;
use crate::limits::{OPERATIONS, TRACE_FORMAT, TXN_PARTS};

fields! { Fields {
    format, op, start, end, status, version, namespace,
    client, user, cluster, region, server,
    key, key_base64, value, value_base64,
    expect, expect_base64, if_version, if_absent, conditions, reads, writes,
    prefix, prefix_base64, start_after, start_after_base64, through, through_base64,
    entries, keys_only, limit, complete, snapshot, sample,
    name, target, count, line, last,
    amount, add, sum, start_key, start_key_base64, end_key, end_key_base64, reverse, ttl_ms
} }

const OPS: [&str; 18] = [
    "put",
    "get",
    "delete",
    "cas",
    "append",
    "add",
    "batch",
    "txn",
    "getrange",
    "count",
    "deleterange",
    "renew",
    "watch",
    "lock",
    "etcd",
    "fault",
    "dropped",
    "mark",
];

const PAST_LIMIT: &str = "the answer is past the limit that was asked for";

pub fn add(history: &mut History, record: &Datum, line: u64) -> Parsed<()> {
    let fields = Fields::of(record)?;
    let format = unsigned(fields.format, "format")?.unwrap_or(1);
    if !(1..=TRACE_FORMAT).contains(&format) {
        return Err(format!("trace format {format} is not known; this checker reads 1 to {TRACE_FORMAT}"));
    }
    let op = required(given(fields.op), "op")?;
    let Some(name) = op.word().filter(|name| OPS.contains(&name.as_ref())) else {
        return Err(format!("unknown operation {}; the known ones are {}", op.shown(), OPS.join(", ")));
    };
    let (start, end) = (time(fields.start, "start")?, time(fields.end, "end")?);
    if let Some((start, end)) = start.zip(end).filter(|(start, end)| end < start) {
        return Err(format!("\"end\" ({end}) is before \"start\" ({start})"));
    }
    match name.as_ref() {
        "etcd" => return super::etcd::add(history, record, line),
        "dropped" => return add_loss(history, &fields, start),
        "mark" => return add_mark(history, &fields, required(start, "start")?),
        "fault" => return add_fault(history, &fields, required(start, "start")?, end),
        _ if history.len() >= OPERATIONS => return Err(format!("more than {OPERATIONS} operations")),
        _ => {}
    }
    let (start, mut status) = (required(start, "start")?, status(fields.status)?);
    let end = match status {
        Status::Ok | Status::ConditionFailed => required(end, "end")?,
        Status::Fail | Status::Unknown => end.unwrap_or(NEVER),
    };
    let namespace = match label(history, fields.namespace) {
        NO_LABEL => history.default_namespace(),
        named => named,
    };
    if name == "txn" {
        refuse_unknown_lists(record)?;
    }
    let mut scope = Scope { history, namespace, format, flaw: None };
    let action = match name.as_ref() {
        "watch" => watch::add(scope.history, record, namespace)?,
        name => scope.action(name, &fields, status)?,
    };
    let flaw = scope.flaw;
    let conditional =
        matches!(action, Action::Batch(at) if !history.batches[at as usize].conditions.is_empty());
    if status == Status::ConditionFailed && !conditional {
        return Err("the status is condition_failed, but the operation has no condition".into());
    }
    let client = history.labels.intern(required(given(fields.client), "client")?.text().as_bytes());
    let [user, cluster, region, server] =
        [fields.user, fields.cluster, fields.region, fields.server].map(|field| label(history, field));
    let user = if user == NO_LABEL { client } else { user };
    let caller = history.intern_caller(Caller { client, user, cluster, region, server });
    let version = unsigned(fields.version, "version")?.filter(|_| status == Status::Ok);
    let line = short_line(line);
    match (flaw, status) {
        (Some(flaw), Status::Ok) => history.flaws.push((history.len() as u32, flaw)),
        (Some(_), Status::Unknown) => status = Status::Fail,
        _ => {}
    }
    history.operations.push(Operation { start, end, version, action, status, caller, line });
    Ok(())
}

/// Each list of a `txn` may be missing, so a misspelt one would go unchecked.
fn refuse_unknown_lists(record: &Datum) -> Parsed<()> {
    let is_known = |name: &Datum| name.word().is_some_and(|name| Fields::default().slot(&name).is_some());
    match record.pairs()?.iter().find(|[name, value]| value.kind() == Some(Kind::List) && !is_known(name)) {
        Some([name, _]) => {
            Err(format!("the list {} is unknown; a txn has conditions, reads and writes", name.shown()))
        }
        None => Ok(()),
    }
}

/// Interns the keys and values of one record.
struct Scope<'a> {
    history: &'a mut History,
    namespace: LabelId,
    format: u64,
    /// Why no store could have done what the record asks, or have answered so.
    flaw: Option<&'static str>,
}

impl Scope<'_> {
    fn action(&mut self, op: &str, fields: &Fields, status: Status) -> Parsed<Action> {
        let batch = match op {
            "getrange" => return self.range(RangeKind::List, fields, status),
            "count" => return self.range(RangeKind::Count, fields, status),
            "deleterange" => return self.range(RangeKind::Delete, fields, status),
            "lock" => {
                required(given(fields.version), "version")?;
                return Ok(Action::Lock(self.key(fields)?));
            }
            "renew" => self.renewal(fields, status)?,
            "batch" => {
                let conditions = self.conditions(fields.conditions)?;
                let writes =
                    list(fields.writes, "writes")?.map(|write| self.write(&Fields::of(&write)?, status));
                let writes = writes.collect::<Parsed<_>>()?;
                self.batch(conditions, writes)
            }
            "txn" => self.txn(fields, status)?,
            "add" => {
                let (key, mut conditions) = (self.key(fields)?, Vec::new());
                self.add_conditions(key, fields, false, &mut conditions)?;
                self.batch(conditions, vec![(key, addition(fields.amount, "amount", fields, status)?)])
            }
            _ => {
                let key = self.key(fields)?;
                let value = match (op, self.value(fields)?) {
                    ("delete", _) => ABSENT,
                    ("get", None) if status != Status::Ok => ABSENT,
                    (_, None) if status == Status::Fail => UNNAMED,
                    (_, value) => required(value, "value")?,
                };
                if op == "get" {
                    return Ok(Action::Get(key, value));
                }
                let mut conditions = Vec::new();
                self.add_conditions(key, fields, op == "cas", &mut conditions)?;
                let lifetime = self.lifetime(fields, value)?;
                match op {
                    "append" if value == ABSENT => return Err("an append needs a value, not null".into()),
                    "append" if conditions.is_empty() => return Ok(Action::Append(key, value)),
                    "append" => return Err("an append cannot have a condition".into()),
                    "cas" if conditions.is_empty() => return required(None, "expect"),
                    _ if conditions.is_empty() && lifetime.is_none() => return Ok(Action::Put(key, value)),
                    _ => self.batch(conditions, vec![(key, Write::Put(value, lifetime))]),
                }
            }
        };
        Ok(self.history.add_batch(batch))
    }

    fn txn(&mut self, fields: &Fields, status: Status) -> Parsed<Batch> {
        // No checker of format 1 reads a `txn`, so its lifetimes need no mark.
        self.format = TRACE_FORMAT;
        let lists = [fields.conditions, fields.reads, fields.writes].into_iter().flatten();
        if lists.flat_map(Datum::items).nth(TXN_PARTS).is_some() {
            return Err(too_many_parts());
        }
        let conditions = self.conditions(fields.conditions)?;
        let (mut reads, mut writes, mut versions) = (Vec::new(), Vec::new(), Vec::new());
        for read in list(fields.reads.or(Some(&Datum::Nil)), "reads")?.filter(|_| status == Status::Ok) {
            let index = reads.len();
            let advise = |cause| format!("reads[{index}]: {cause}; a read needs \"key\" and \"value\"");
            let read = Fields::of(&read).map_err(advise)?;
            let key = self.key(&read).map_err(advise)?;
            let value = Some(self.value(&read).and_then(|value| required(value, "value")).map_err(advise)?);
            reads.push(Observation { key, value, version: unsigned(read.version, "version")? });
        }
        for write in list(fields.writes.or(Some(&Datum::Nil)), "writes")? {
            let fields = Fields::of(&write)?;
            let (key, write) = self.write(&fields, status)?;
            let version = unsigned(fields.version, "version")?.filter(|_| status == Status::Ok);
            versions.push((key, version));
            writes.push((key, write));
        }
        // A key that is written twice is left with the version of its last write, which may tell none.
        versions.reverse();
        versions.sort_by_key(|own| own.0);
        versions.dedup_by_key(|own| own.0);
        let versions = versions.iter().filter_map(|&(key, version)| Some((key, version?))).collect();
        let batch = self.batch(conditions, writes);
        Ok(Batch { form: Form::Txn, reads: reads.into(), versions, ..batch })
    }

    fn write(&mut self, fields: &Fields, status: Status) -> Parsed<(KeyId, Write)> {
        let (key, value) = (self.key(fields)?, self.value(fields)?);
        let write = match (given(fields.add), value) {
            (Some(_), None) => addition(fields.add, "add", fields, status)?,
            (Some(_), _) if self.format > 1 => return Err("a write has both \"add\" and \"value\"".into()),
            _ => {
                let value = required(value, "value")?;
                Write::Put(value, self.lifetime(fields, value)?)
            }
        };
        Ok((key, write))
    }

    /// In format 1, `ttl_ms` is an unknown field.
    fn lifetime(&mut self, fields: &Fields, value: ValueId) -> Parsed<Option<u64>> {
        let lifetime = unsigned(fields.ttl_ms.filter(|_| self.format > 1 && value != ABSENT), "ttl_ms")?;
        self.history.has_lifetimes |= lifetime.is_some();
        Ok(lifetime)
    }

    fn renewal(&mut self, fields: &Fields, status: Status) -> Parsed<Batch> {
        let (key, millis) = (self.key(fields)?, required(unsigned(fields.ttl_ms, "ttl_ms")?, "ttl_ms")?);
        let wanted = unsigned(fields.if_version, "if_version")?;
        let found = unsigned(fields.version, "version")?.filter(|_| status == Status::Ok);
        if wanted.zip(found).is_some_and(|(wanted, found)| wanted != found) {
            self.flaw = Some("it renewed another version than the one that was asked for");
        }
        self.history.has_lifetimes = true;
        let conditions = vec![Observation { key, value: None, version: found.or(wanted) }];
        Ok(Batch { conditions, lifetimes: vec![(key, millis)], ..Batch::default() })
    }

    fn batch(&mut self, mut conditions: Vec<Observation>, writes: Vec<(KeyId, Write)>) -> Batch {
        conditions.shrink_to_fit();
        let mut batch = Batch { conditions, writes: Vec::with_capacity(writes.len()), ..Batch::default() };
        self.flaw = writes::fold(self.history, writes, &mut batch);
        batch
    }

    fn conditions(&mut self, listed: Field) -> Parsed<Vec<Observation>> {
        let mut conditions = Vec::new();
        for condition in list(listed.or(Some(&Datum::Nil)), "conditions")? {
            let (fields, before) = (Fields::of(&condition)?, conditions.len());
            let key = self.key(&fields)?;
            // Beside another condition, a null `expect` is a field that its writer left unset.
            let alone =
                given(fields.if_version).is_none() && flag(fields.if_absent, "if_absent")? != Some(true);
            self.add_conditions(key, &fields, alone, &mut conditions)?;
            if conditions.len() == before {
                return Err("a condition needs \"if_version\", \"if_absent\" or \"expect\"".into());
            }
        }
        Ok(conditions)
    }

    fn add_conditions(
        &mut self,
        key: KeyId,
        fields: &Fields,
        null_counts: bool,
        to: &mut Vec<Observation>,
    ) -> Parsed<()> {
        let expected = self.nullable(fields.expect, fields.expect_base64, "expect")?;
        if let Some(value) = expected.filter(|&value| null_counts || value != ABSENT) {
            to.push(Observation { key, value: Some(value), version: None });
        }
        if let Some(version) = unsigned(fields.if_version, "if_version")? {
            to.push(Observation { key, value: None, version: Some(version) });
        }
        if flag(fields.if_absent, "if_absent")? == Some(true) {
            to.push(Observation { key, value: Some(ABSENT), version: None });
        }
        Ok(())
    }

    fn range(&mut self, kind: RangeKind, fields: &Fields, status: Status) -> Parsed<Action> {
        let mut range = Range {
            kind,
            namespace: self.namespace,
            prefix: required(bytes(fields.prefix, fields.prefix_base64, "prefix")?, "prefix")?.into(),
            start_after: bytes(fields.start_after, fields.start_after_base64, "start_after")?.map(Vec::from),
            start_key: Vec::new(),
            end_key: Vec::new(),
            reverse: false,
            extent: Extent::Complete,
            entries: Vec::new(),
            count: None,
            snapshot: flag(fields.snapshot, "snapshot")?.unwrap_or(false),
            sample: sample(fields.sample)?,
        };
        if kind == RangeKind::List && self.format == 1 {
            let bounds = [fields.start_key, fields.start_key_base64, fields.end_key, fields.end_key_base64];
            self.history.has_unmarked_bounds |= bounds.into_iter().any(|field| given(field).is_some())
                || fields.reverse == Some(&Datum::Bool(true));
        } else {
            let bound =
                |plain, encoded, name| Parsed::Ok(bytes(plain, encoded, name)?.unwrap_or_default().into());
            range.start_key = bound(fields.start_key, fields.start_key_base64, "start_key")?;
            range.end_key = bound(fields.end_key, fields.end_key_base64, "end_key")?;
            range.reverse = flag(fields.reverse, "reverse")?.unwrap_or(false);
        }
        // Only a list is cut down to a sample. The count of all keys says nothing of the sampled ones.
        let is_whole = kind == RangeKind::List || std::mem::replace(&mut range.sample, 1) == 1;
        match kind {
            _ if status != Status::Ok || !is_whole => {}
            RangeKind::List => self.fill_range(&mut range, fields)?,
            RangeKind::Count => {
                let keys = required(unsigned(fields.count, "count")?, "count")?;
                let limit = unsigned(fields.limit, "limit")?;
                self.flaw = limit.filter(|&limit| keys > limit).map(|_| PAST_LIMIT);
                let at_least = limit.is_some_and(|limit| keys >= limit);
                // With a limit of 0 it has looked at no key.
                range.count = (limit != Some(0)).then_some(Count { keys, at_least });
            }
            RangeKind::Delete => {
                range.count = unsigned(fields.count, "count")?.map(|keys| Count { keys, at_least: false });
            }
        }
        Ok(self.history.add_range(range))
    }

    fn fill_range(&mut self, range: &mut Range, fields: &Fields) -> Parsed<()> {
        let keys_only = flag(fields.keys_only, "keys_only")?.unwrap_or(false);
        for entry in list(fields.entries, "entries")? {
            let entry = Fields::of(&entry)?;
            let value = if keys_only { None } else { Some(required(self.value(&entry)?, "value")?) };
            let (key, version) = (self.key(&entry)?, unsigned(entry.version, "version")?);
            range.entries.push(Observation { key, value, version });
        }
        let keys = || range.entries.iter().map(|entry| self.history.key(entry.key).1);
        let limit = unsigned(fields.limit, "limit")?;
        let full = limit.is_some_and(|limit| range.entries.len() as u64 >= limit);
        let complete = flag(fields.complete, "complete")?;
        if range.sample > 1 {
            required(complete, "complete")?;
        }
        if !complete.unwrap_or(!full) {
            let through = bytes(fields.through, fields.through_base64, "through")?;
            let last = if range.reverse { keys().min() } else { keys().max() };
            range.extent = through.as_deref().or(last).map_or(Extent::Nowhere, |k| Extent::Through(k.into()));
        }
        let in_order = |a: &&[u8], b: &&[u8]| if range.reverse { a > b } else { a < b };
        self.flaw = match keys().find(|key| !range.asks_for(key)) {
            Some(key) if self.format == 1 => {
                return Err(format!("the entry {} is outside the range that was asked for", quote(key)));
            }
            Some(_) => Some("an entry is outside the range that was asked for"),
            None if self.format == 1 => None,
            None if !keys().is_sorted_by(in_order) => Some("the entries are out of order"),
            None => {
                limit.filter(|&limit| (1..range.entries.len() as u64).contains(&limit)).map(|_| PAST_LIMIT)
            }
        };
        Ok(())
    }

    fn key(&mut self, fields: &Fields) -> Parsed<KeyId> {
        let key = required(bytes(fields.key, fields.key_base64, "key")?, "key")?;
        Ok(self.history.intern_key(self.namespace, &key))
    }

    fn value(&mut self, fields: &Fields) -> Parsed<Option<ValueId>> {
        self.nullable(fields.value, fields.value_base64, "value")
    }

    fn nullable(&mut self, plain: Field, encoded: Field, name: &str) -> Parsed<Option<ValueId>> {
        let value = bytes(plain, encoded, name)?.map(|bytes| self.history.intern_value(&bytes));
        Ok(value.or(plain.or(encoded).map(|_| ABSENT)))
    }
}

fn addition(amount: Field, name: &str, fields: &Fields, status: Status) -> Parsed<Write> {
    let sum = if status == Status::Ok { Some(required(signed(fields.sum, "sum")?, "sum")?) } else { None };
    Ok(Write::Add { amount: required(signed(amount, name)?, name)?, sum })
}

fn add_fault(history: &mut History, fields: &Fields, start: i64, end: Option<i64>) -> Parsed<()> {
    let text = |field| given(field).map(|datum| datum.text().into_owned());
    let (name, target) =
        (text(fields.name).unwrap_or("fault".into()), text(fields.target).unwrap_or_default());
    history.faults.push(Fault { name, target, start, end: end.unwrap_or(start) });
    Ok(())
}

fn add_loss(history: &mut History, fields: &Fields, start: Option<i64>) -> Parsed<()> {
    let count = required(unsigned(fields.count, "count")?, "count")?;
    let writes = unsigned(fields.writes, "writes")?.unwrap_or(count);
    history.losses.add(count, (writes > 0).then(|| start.unwrap_or(EARLIEST)));
    Ok(())
}

fn add_mark(history: &mut History, fields: &Fields, start: i64) -> Parsed<()> {
    let (line, last) = (unsigned(fields.line, "line")?, flag(fields.last, "last")?.unwrap_or(false));
    history.mark = Some(Mark { start, line, last });
    Ok(())
}

fn status(field: Field) -> Parsed<Status> {
    let status =
        typed(field, "status", "ok, fail, unknown or condition_failed", |datum| match &*datum.word()? {
            "ok" => Some(Status::Ok),
            "fail" => Some(Status::Fail),
            "unknown" => Some(Status::Unknown),
            "condition_failed" => Some(Status::ConditionFailed),
            _ => None,
        });
    Ok(status?.unwrap_or(Status::Ok))
}

#[inline(always)]
fn label(history: &mut History, field: Field) -> LabelId {
    let text = given(field).map(Datum::text).filter(|text| !text.is_empty());
    text.map_or(NO_LABEL, |text| history.labels.intern(text.as_bytes()))
}
