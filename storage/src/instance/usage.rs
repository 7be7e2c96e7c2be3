//! Which namespaces a shard has, and how much of each.

use super::Instance;
use crate::engine::EngineSnapshot;
use crate::{Direction, Record, Result, keys};

/// A namespace is counted key by key up to these sizes.
const EXACT_KEYS: u64 = 2_000;
const EXACT_BYTES: u64 = 1 << 20;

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
    /// The ids of the namespaces that have a live key here, in order, at one seek for each. Blocks.
    pub fn namespaces(&self) -> Result<Vec<u32>> {
        let _timer = self.disk().time(Default::default());
        namespaces_in(&*self.engine().snapshot()?)
    }

    /// Blocks.
    pub fn usage(&self, namespace_id: u32) -> Result<Usage> {
        let _timer = self.disk().time(Default::default());
        let (snapshot, start) = (self.engine().snapshot()?, keys::stored(namespace_id, b""));
        let mut usage = Usage::default();
        for row in snapshot.rows(&start, keys::after_prefix(&start).as_deref(), Direction::Forward) {
            if usage.keys >= EXACT_KEYS || usage.bytes >= EXACT_BYTES {
                return Ok(usage);
            }
            let (key, stored) = row?;
            let Record { value, .. } = self.decode(stored)?;
            usage.keys += 1;
            usage.bytes += (key.len() - keys::NAMESPACE_BYTES + value.len()) as u64;
        }
        Ok(Usage { is_exact: true, ..usage })
    }
}

pub(super) fn namespaces_in(snapshot: &dyn EngineSnapshot) -> Result<Vec<u32>> {
    let (mut found, mut from) = (Vec::new(), Some(0));
    while let Some(start) = from {
        let first = snapshot.rows(&keys::stored(start, b""), None, Direction::Forward).next().transpose()?;
        let Some(id) = first.and_then(|(key, _)| keys::namespace_of(&key)) else { break };
        found.push(id);
        from = id.checked_add(1);
    }
    Ok(found)
}
