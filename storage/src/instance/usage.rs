//! Which namespaces a shard has, and how much of each.

use super::Instance;
use crate::engine::{EngineSnapshot, Estimate};
use crate::value::VERSION_BYTES;
use crate::{Direction, Record, Result, Step, keys};

/// A namespace is counted key by key up to these sizes.
const EXACT_KEYS: u64 = 2_000;
const EXACT_BYTES: u64 = 1 << 20;
const EXACT_DELETES: u64 = 4_000;
/// What an engine holds for a key besides the user's bytes.
const STORED_BYTES: u64 = (keys::NAMESPACE_BYTES + VERSION_BYTES) as u64;

/// A namespace's live keys in one shard.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Usage {
    pub keys: u64,
    /// Of the users' keys and values.
    pub bytes: u64,
    /// Otherwise both numbers are estimates.
    pub is_exact: bool,
}

impl Instance {
    /// The ids of the namespaces that have keys here, in order, at one seek for each. Blocks.
    ///
    /// Deleted keys and dropped namespaces count until they are compacted away.
    pub fn namespaces(&self) -> Result<Vec<u32>> {
        let _timer = self.disk().time(Default::default());
        namespaces_in(&*self.engine().snapshot()?)
    }

    /// Blocks.
    pub fn usage(&self, namespace_id: u32) -> Result<Usage> {
        self.usage_of(&keys::stored(namespace_id, b""))
    }

    /// Of the stored keys with a prefix. Blocks.
    pub fn usage_of(&self, start: &[u8]) -> Result<Usage> {
        let _timer = self.disk().time(Default::default());
        usage_in(&*self.engine().snapshot()?, start)
    }
}

pub(super) fn usage_in(snapshot: &dyn EngineSnapshot, start: &[u8]) -> Result<Usage> {
    let end = keys::after_prefix(start);
    let usage = |Estimate { keys, bytes }, is_exact| Usage {
        keys,
        bytes: bytes.saturating_sub(keys * STORED_BYTES),
        is_exact,
    };
    let (mut seen, mut deletes) = (Estimate { keys: 0, bytes: 0 }, 0);
    for step in snapshot.steps(start, end.as_deref(), Direction::Forward) {
        if seen.keys >= EXACT_KEYS || seen.bytes >= EXACT_BYTES || deletes >= EXACT_DELETES {
            let Estimate { keys, bytes } = snapshot.estimate(start, end.as_deref())?;
            return Ok(usage(Estimate { keys: keys.max(seen.keys), bytes: bytes.max(seen.bytes) }, false));
        }
        match step? {
            Step::Bound(_) => {}
            Step::Deleted(_) => deletes += 1,
            Step::Row(key, stored) => {
                seen.keys += 1;
                seen.bytes +=
                    (key.len() + VERSION_BYTES + Record::decode(stored).map_or(0, |it| it.value.len()))
                        as u64;
            }
        }
    }
    Ok(usage(seen, true))
}

pub(super) fn namespaces_in(snapshot: &dyn EngineSnapshot) -> Result<Vec<u32>> {
    let (mut found, mut from) = (Vec::new(), Some(0));
    while let Some(start) = from {
        let first = snapshot.steps(&keys::stored(start, b""), None, Direction::Forward).next().transpose()?;
        let Some(id) = first.and_then(|step| keys::namespace_of(step.key())) else { break };
        found.push(id);
        from = id.checked_add(1);
    }
    Ok(found)
}
