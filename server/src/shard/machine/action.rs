//! What a command does once its conditions hold. Whatever that is, the log gets plain writes.

use std::io::Write as _;
use std::mem;

use bytes::Bytes;
use disco_proto::ids::Version;
use disco_proto::limits::MAX_COUNTER_BYTES;
use disco_storage::history::History;
use disco_storage::log::{Cause, Entry, Unmet, Write};
use disco_storage::revisions::rows;
use disco_storage::{Record, keys};
use smallvec::SmallVec;

use super::Conflict;

/// Lifetimes are in milliseconds.
#[derive(Clone, Debug)]
pub enum Action {
    /// Puts and deletes, which read nothing.
    Write(Vec<Write>),
    /// In order. Its results are the sums of the adds.
    Update(Vec<Change>),
    /// Deletes those of the keys that are present at this version or an older one. Its result is how many.
    DeleteUpTo(Vec<Bytes>, Version),
    /// Lets a key live at least so long. Its results are the key's version and the time that it has left.
    Renew(Bytes, u64),
    /// For these [deadline rows](keys::deadline): deletes the keys that are due, moves the row of a key that has a
    /// later deadline there, and deletes the rows that are not needed.
    Expire(Vec<Bytes>),
    /// Deletes these rows of history, which leaves it so.
    Trim(Vec<Bytes>, History),
}

#[derive(Clone, Debug)]
pub enum Change {
    Write(Write),
    /// A key, its value and its lifetime.
    Expiring(Bytes, Bytes, u64),
    Add(Bytes, i64),
}

/// Why a command has no writes, or none yet.
pub(super) enum Stop {
    NeedsRows,
    Locked(Conflict),
    Unmet(Unmet),
}

/// Gives a key as the applied and the pending entries leave it.
pub(super) trait Current: Fn(&[u8]) -> Result<Option<Record>, Stop> {}

impl<F: Fn(&[u8]) -> Result<Option<Record>, Stop>> Current for F {}

impl Change {
    pub fn stores_value(&self) -> bool {
        !matches!(self, Self::Write(Write { value: None, .. }))
    }

    pub(super) fn key(&self) -> &Bytes {
        let (Self::Write(Write { key, .. }) | Self::Expiring(key, ..) | Self::Add(key, _)) = self;
        key
    }

    pub(super) fn counter(&self) -> Option<&Bytes> {
        matches!(self, Self::Add(..)).then(|| self.key())
    }
}

impl Action {
    /// Whether it may need more room on the disks, for good. A full disk must not cost anybody a lock.
    pub fn stores_values(&self) -> bool {
        match self {
            Self::Write(writes) => writes.iter().any(|write| write.value.is_some()),
            Self::Update(changes) => changes.iter().any(Change::stores_value),
            Self::DeleteUpTo(..) | Self::Renew(..) | Self::Expire(_) | Self::Trim(..) => false,
        }
    }

    pub(super) fn keys_read(&self) -> Vec<Bytes> {
        let key_of = |row: &Bytes| Some(row.slice_ref(keys::parse_deadline(row)?.1));
        match self {
            Self::Write(_) | Self::Trim(..) => Vec::new(),
            Self::Update(changes) => changes.iter().filter_map(Change::counter).cloned().collect(),
            Self::DeleteUpTo(keys, _) => keys.clone(),
            Self::Renew(key, _) => vec![key.clone()],
            Self::Expire(rows) => rows.iter().filter_map(key_of).collect(),
        }
    }

    /// Its entry, but for the request. After that it is spent.
    pub(super) fn run(&mut self, now: u64, current: impl Current) -> Result<Entry, Stop> {
        let mut entry = Entry::default();
        match self {
            Self::Write(given) => entry.writes = mem::take(given),
            Self::Update(changes) => update(&mut entry, changes, now, current)?,
            Self::DeleteUpTo(keys, newest) => {
                for key in keys {
                    if current(key)?.is_some_and(|row| row.version <= *newest) {
                        entry.writes.push(Write::delete(key.clone()));
                    }
                }
                entry.results.push(entry.writes.len() as i64);
            }
            Self::Renew(key, ttl) => {
                let row = current(key)?.ok_or(Stop::Unmet(Unmet::default()))?;
                renew(&mut entry, key, row, *ttl, now);
            }
            Self::Expire(rows) => expire(&mut entry, rows, now, current)?,
            Self::Trim(rows, history) => {
                (entry.writes, entry.history) = (rows.drain(..).map(Write::delete).collect(), Some(*history));
            }
        }
        Ok(entry)
    }
}

/// `now` is rounded down, which must not shorten a life (I14).
fn deadline(now: u64, ttl: u64) -> u64 {
    now + ttl + 1
}

pub(super) fn update(
    entry: &mut Entry,
    changes: &[Change],
    now: u64,
    current: impl Current,
) -> Result<(), Stop> {
    let mut rows = Vec::new();
    for (index, change) in (0..).zip(changes) {
        let (key, value, deadline) = match change {
            Change::Write(Write { key, value }) => (key, value.clone(), None),
            Change::Expiring(key, value, ttl) => {
                // It is not worth a read of the disk to find out that the key has a row already.
                let (before, deadline) =
                    (current(key).ok().flatten().and_then(|row| row.deadline), deadline(now, *ttl));
                rows.extend(
                    before.is_none_or(|before| before > deadline).then(|| Write::deadline_row(deadline, key)),
                );
                (key, Some(value.clone()), Some(deadline))
            }
            Change::Add(key, amount) => {
                let before = match entry.writes.iter().rposition(|earlier| earlier.key == key) {
                    Some(earlier) => entry.record(earlier, Version::default()),
                    None => current(key)?,
                };
                let unmet =
                    |cause: Cause| Stop::Unmet(Unmet { condition: index, version: 0, cause: cause.into() });
                let sum = add(before.as_ref().map(|row| &row.value[..]), *amount).map_err(unmet)?;
                entry.results.push(sum);
                (key, Some(decimal(sum)), before.and_then(|row| row.deadline))
            }
        };
        entry.push(Write { key: key.clone(), value }, deadline);
    }
    entry.writes.append(&mut rows);
    Ok(())
}

/// The deadline is part of the stored value, so that a get reads one row. A renewal therefore writes the value again.
fn renew(entry: &mut Entry, key: &Bytes, mut row: Record, ttl: u64, now: u64) {
    if row.deadline.is_some_and(|old| old < deadline(now, ttl)) {
        row.deadline = Some(deadline(now, ttl));
        entry.renews = Some(row.version.0);
        entry.push(Write { key: key.clone(), value: Some(row.value.clone()) }, row.deadline);
    }
    entry.results = vec![row.version.0 as i64, row.ttl_ms(now) as i64];
}

fn expire(entry: &mut Entry, rows: &[Bytes], now: u64, current: impl Current) -> Result<(), Stop> {
    let mut row_writes = Vec::with_capacity(rows.len());
    for row in rows {
        let Some((time, key)) = keys::parse_deadline(row) else { continue };
        match current(key)?.and_then(|record| record.deadline) {
            // A lease goes by a command of its own, with its keys. Until then its row keeps coming up.
            Some(deadline) if deadline <= now && rows::parse_lease(key).is_some() => {
                row_writes.push(Write::deadline_row(time, key));
                continue;
            }
            Some(deadline) if deadline <= now => {
                let writes = if keys::is_internal(key) { &mut row_writes } else { &mut entry.writes };
                writes.push(Write::delete(row.slice_ref(key)))
            }
            Some(deadline) if deadline == time => continue,
            Some(deadline) if deadline > time => row_writes.push(Write::deadline_row(deadline, key)),
            _ => {}
        }
        row_writes.push(Write::delete(row.clone()));
    }
    entry.writes.append(&mut row_writes);
    Ok(())
}

/// In one allocation, where a `String` would take a second to be shared.
fn decimal(number: i64) -> Bytes {
    let mut digits = SmallVec::<[u8; MAX_COUNTER_BYTES]>::new();
    write!(digits, "{number}").expect("writing to memory cannot fail");
    Bytes::from_owner(digits)
}

fn add(counter: Option<&[u8]>, amount: i64) -> Result<i64, Cause> {
    let Some(counter) = counter else { return Ok(amount) };
    let text = (counter.len() <= MAX_COUNTER_BYTES).then(|| str::from_utf8(counter).ok()).flatten();
    let before: i64 = text.and_then(|text| text.parse().ok()).ok_or(Cause::NotACounter)?;
    before.checked_add(amount).ok_or(Cause::Overflow)
}
