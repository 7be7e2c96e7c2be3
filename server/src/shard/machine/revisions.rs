//! Namespaces that count revisions (I17). The machine keeps their heads, and another crate knows what their commands mean.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_proto::ids::Version;
use disco_storage::log::{Entry, Request};
use disco_storage::revisions::Head;
use disco_storage::{Record, keys};

use super::{Machine, RowOf, Verdict};

/// By namespace.
pub(super) struct Heads {
    applied: BTreeMap<u32, Head>,
    /// As the pending entries leave them.
    last: BTreeMap<u32, Head>,
}

impl Heads {
    pub fn new(saved: &[Head]) -> Self {
        let applied = BTreeMap::from_iter(saved.iter().map(|head| (head.namespace_id, *head)));
        Self { last: applied.clone(), applied }
    }

    pub fn append(&mut self, head: Head) {
        let before = self.last.insert(head.namespace_id, head);
        let is_in_order =
            |before: Head| before.revision <= head.revision && before.compacted <= head.compacted;
        assert!(before.is_none_or(is_in_order), "I17: {head:?} does not follow {before:?}");
    }

    pub fn apply(&mut self, head: Head) {
        self.applied.insert(head.namespace_id, head);
    }
}

impl Machine {
    /// As the applied entries left it.
    pub fn head(&self, namespace_id: u32) -> Head {
        self.heads.applied.get(&namespace_id).copied().unwrap_or(Head::first(namespace_id))
    }

    /// As the pending ones leave it.
    pub fn last_head(&self, namespace_id: u32) -> Head {
        self.heads.last.get(&namespace_id).copied().unwrap_or(Head::first(namespace_id))
    }

    pub fn heads(&self) -> impl Iterator<Item = Head> {
        self.heads.applied.values().copied()
    }

    pub fn forget_heads(&mut self, is_dropped: impl Fn(u32) -> bool) {
        for heads in [&mut self.heads.applied, &mut self.heads.last] {
            heads.retain(|&id, _| !is_dropped(id));
        }
    }

    /// The first half of [`decide`](Self::decide), for a command whose entry the caller makes: the version that this will
    /// have, or why there must be none.
    #[expect(clippy::result_large_err, reason = "`decide` returns the same")]
    pub fn begin_decision(&mut self, request: Option<&Request>, tick: u64) -> Result<Version, Verdict> {
        if let Some(verdict) = request.and_then(|request| self.unless_new(request, tick)) {
            return Err(verdict);
        }
        self.index_pending();
        self.last().next().ok_or(Verdict::END_OF_EPOCH)
    }

    /// The key as the applied and the pending entries leave it. Call it only within a decision.
    pub fn last_row(&self, key: &[u8], row_of: impl RowOf) -> Option<Option<Record>> {
        self.pending_row(key).or_else(|| row_of(key))
    }

    /// The same for every row of a namespace that a pending entry writes.
    pub fn pending_rows(&self, namespace_id: u32) -> BTreeMap<Bytes, Option<Record>> {
        let is_meant = |key: &&Bytes| keys::namespace_of(key).and_then(keys::user_of) == Some(namespace_id);
        self.pending_keys
            .keys()
            .filter(is_meant)
            .map(|key| (key.clone(), self.pending_row(key).flatten()))
            .collect()
    }

    /// The second half: makes the entry ready for the log.
    pub fn end_decision(&self, entry: Entry, request: Option<Request>, now: u64) -> Entry {
        self.stamped(
            Entry { request: request.unwrap_or_default(), by_owner: request.is_none(), ..entry },
            now,
        )
    }
}
