//! What is known of the removals that no record gives a version: by range deletes, expiries and unknown deletes.

use hashbrown::HashMap;

use super::changes::{Changes, KeyChanges, shows_version};
use crate::history::access::{Access, Life, Register, Role};
use crate::history::{ABSENT, Action, History, KeyId, NEVER};
use crate::latest::Latest;

/// A change that must have happened between two versions, and that no watch delivered.
pub struct Unseen {
    pub above: u64,
    pub below: u64,
    /// The records that show the key there, then gone, and then the higher version.
    pub records: [u32; 3],
}

pub struct Removals {
    /// When each may have removed the key first, and the last moment at which the value can have been written.
    pub possible: Latest<()>,
    /// By `above`.
    pub unseen: Vec<Unseen>,
}

/// The acknowledged writes of a shard, with their versions and records. Times and versions are inverted, so that the
/// latest is the lowest version among the writes that began after a time.
type ShardWrites = Latest<(u64, u32)>;

pub fn may_delete(access: &Access) -> bool {
    access.writes() && access.value == ABSENT && !access.has_version
}

/// For each key.
pub fn find(history: &History, registers: &[Register], changes: &Changes) -> Vec<Removals> {
    let shard_of = |key: KeyId| Some((history.key(key).0, changes[key].shard?));
    let mut shards = HashMap::<_, Vec<_>>::new();
    for (shard, register) in
        (0..).zip(registers).filter_map(|(key, register)| Some((shard_of(key)?, register)))
    {
        let writes = register.accesses.iter().filter(shows_version).filter(|access| access.writes());
        shards
            .entry(shard)
            .or_default()
            .extend(writes.map(|w| (!w.start, !rank(w.version), (w.version, w.operation))));
    }
    let shards: HashMap<_, _> =
        shards.into_iter().map(|(shard, writes)| (shard, Latest::new(writes.into_iter()))).collect();
    let removals = |(key, register): (KeyId, &Register)| Removals {
        possible: possible(register),
        unseen: shard_of(key)
            .map_or(Vec::new(), |shard| unseen(history, register, &changes[key], &shards[&shard])),
    };
    (0..).zip(registers).map(removals).collect()
}

/// Keeps the order of versions.
pub fn rank(version: u64) -> i64 {
    version.cast_signed() ^ i64::MIN
}

fn possible(register: &Register) -> Latest<()> {
    let is_handed_on = register.accesses.iter().any(|access| access.life == Life::Kept);
    let span = |access: &Access| match access.expiry().filter(|_| access.writes()) {
        Some(expiry) => Some((expiry, if is_handed_on { NEVER } else { access.end }, ())),
        None => may_delete(access).then_some((access.start, access.end, ())),
    };
    Latest::new(
        register
            .accesses
            .iter()
            .filter_map(span)
            .chain([(register.expiry, NEVER, ())])
            .filter(|span| span.0 != NEVER),
    )
}

fn unseen(history: &History, register: &Register, changes: &KeyChanges, shard: &ShardWrites) -> Vec<Unseen> {
    let shown = register.accesses.iter().filter(shows_version);
    let shown = Latest::new(shown.map(|access| (access.end, rank(access.version), access)));
    let between = |gone: &Access| {
        let (_, there) = shown.by(gone.start - 1).filter(|(_, there)| there.value != ABSENT)?;
        let operation = &history.operations[gone.operation as usize];
        let writes =
            matches!(operation.action, Action::Batch(at) if !history.batches[at as usize].writes.is_empty());
        let own = operation.version.filter(|_| writes).map(|version| (version, gone.operation));
        let (below, next) = own.or_else(|| Some(shard.by((!gone.end).checked_sub(1)?)?.1))?;
        let mut known = changes.split(there.version).1.iter().take_while(|known| known.version < below);
        // A range delete may spare a value that replaced this one.
        let is_known = known.any(|known| known.value == ABSENT || gone.role == Role::Clear);
        let records = [there.operation, gone.operation, next];
        (!is_known && there.version < below).then_some(Unseen { above: there.version, below, records })
    };
    let shows_absence = |access: &&Access| {
        matches!(access.role, Role::Equals | Role::Clear)
            && access.value == ABSENT
            && !access.optional
            && !access.negated
    };
    let mut unseen: Vec<_> = register.accesses.iter().filter(shows_absence).filter_map(between).collect();
    unseen.sort_unstable_by_key(|unseen| (unseen.above, unseen.below));
    unseen.dedup_by_key(|unseen| unseen.above);
    unseen
}
