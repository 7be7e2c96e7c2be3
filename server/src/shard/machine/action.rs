//! What a command does once its conditions hold. Whatever that is, the log gets plain writes.

use std::io::Write as _;
use std::mem;

use bytes::Bytes;
use disco_proto::ids::Version;
use disco_proto::limits::MAX_COUNTER_BYTES;
use disco_storage::Record;
use disco_storage::log::{Cause, Unmet, Write};
use smallvec::SmallVec;

#[derive(Clone, Debug)]
pub enum Action {
    /// Puts and deletes, which read nothing.
    Write(Vec<Write>),
    /// In order. Its results are the sums of the adds.
    Update(Vec<Change>),
    /// Deletes those of the keys that are present at this version or an older one. Its result is how many.
    DeleteUpTo(Vec<Bytes>, Version),
}

#[derive(Clone, Debug)]
pub enum Change {
    Write(Write),
    Add(Bytes, i64),
}

/// Why a command has no writes, or none yet.
pub(super) enum Stop {
    NeedsRows,
    Unmet(Unmet),
}

impl Action {
    /// Whether it may need more room on the disks.
    pub fn stores_values(&self) -> bool {
        match self {
            Self::Write(writes) => writes.iter().any(|write| write.value.is_some()),
            Self::Update(changes) => {
                changes.iter().any(|it| !matches!(it, Change::Write(Write { value: None, .. })))
            }
            Self::DeleteUpTo(..) => false,
        }
    }

    pub(super) fn keys_read(&self) -> Vec<Bytes> {
        let counter =
            |change: &Change| if let Change::Add(key, _) = change { Some(key.clone()) } else { None };
        match self {
            Self::Write(_) => Vec::new(),
            Self::Update(changes) => changes.iter().filter_map(counter).collect(),
            Self::DeleteUpTo(keys, _) => keys.clone(),
        }
    }

    /// Its writes and its results. After that it is spent.
    pub(super) fn run(
        &mut self,
        current: impl Fn(&[u8]) -> Result<Option<Record>, Stop>,
    ) -> Result<(Vec<Write>, Vec<i64>), Stop> {
        let (mut writes, mut results) = (Vec::new(), Vec::new());
        match self {
            Self::Write(given) => writes = mem::take(given),
            Self::Update(changes) => {
                writes.reserve_exact(changes.len());
                for (index, change) in changes.iter().enumerate() {
                    let write = match change {
                        Change::Write(write) => write.clone(),
                        Change::Add(key, amount) => {
                            let before = match writes.iter().rfind(|earlier: &&Write| earlier.key == key) {
                                Some(earlier) => earlier.value.clone(),
                                None => current(key)?.map(|row| row.value),
                            };
                            let unmet = |cause: Cause| Unmet {
                                condition: index as u32,
                                version: 0,
                                cause: cause.into(),
                            };
                            let sum =
                                add(before.as_deref(), *amount).map_err(|cause| Stop::Unmet(unmet(cause)))?;
                            results.push(sum);
                            Write { key: key.clone(), value: Some(decimal(sum)) }
                        }
                    };
                    writes.push(write);
                }
            }
            Self::DeleteUpTo(keys, newest) => {
                for key in keys {
                    if current(key)?.is_some_and(|row| row.version <= *newest) {
                        writes.push(Write { key: key.clone(), value: None });
                    }
                }
                results.push(writes.len() as i64);
            }
        }
        Ok((writes, results))
    }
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
