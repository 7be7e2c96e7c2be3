//! The unary calls of the load. Every value is unique, so an event shows which put made it.

use std::sync::atomic::Ordering::Relaxed;

use disco_checker::etcd::*;

use super::ALL;
use super::client::Client;

/// The keys are `a/0` to `c/7`, so that a prefix has several and most calls meet others.
const GROUPS: [&str; 3] = ["a", "b", "c"];
const KEYS_A_GROUP: u8 = 8;
/// No delete reaches these keys, so nothing else can explain an early expiry.
pub const EXPIRING: &str = "expiring/";

/// What must succeed once the cluster has healed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Task {
    /// A put that is told the key as it was.
    Replace,
    Delete,
    Txn,
    PastRead,
    Compact,
    Revoke,
    /// Of a lease with keys, which then expires.
    Leave,
}

impl Task {
    pub const ALL: [Self; 7] =
        [Self::Replace, Self::Delete, Self::Txn, Self::PastRead, Self::Compact, Self::Revoke, Self::Leave];
}

pub async fn mix(mut client: Client) {
    // What it last read, for compares that often hold.
    let mut known = KeyValue::default();
    while client.pause(5..30).await {
        let request = match client.rng.u8(..20) {
            0..6 => client.some_put(),
            6..8 => client.delete(),
            8..13 => client.txn(&known),
            13..17 => client.range(0),
            _ => client.past_range(),
        };
        let is_past = matches!(request, Request::Range(Range { revision: 1.., .. }));
        match client.call(request).await {
            Response::Range { .. } if is_past => client.note(Task::PastRead),
            Response::Range { mut kvs, .. } => known = kvs.pop().unwrap_or(known),
            Response::Put { prev_kv: Some(_) } => client.note(Task::Replace),
            Response::Delete { .. } => client.note(Task::Delete),
            Response::Txn { .. } => client.note(Task::Txn),
            _ => {}
        }
    }
}

/// Takes leases, puts keys under each, keeps it alive for a while, and then revokes or leaves it.
pub async fn hold_leases(mut client: Client, ending: Task) {
    while client.pause(20..100).await {
        let lease = client.shared.unique();
        if !matches!(client.call(Request::Grant { lease }).await, Response::Lease { .. }) {
            continue;
        }
        let prefix = if ending == Task::Leave { EXPIRING } else { "revoked/" };
        let puts =
            (0..client.rng.u8(1..4)).map(|number| client.put(format!("{prefix}{lease}/{number}"), lease));
        let txn = Txn { success: puts.collect(), ..Txn::default() };
        let mut has_succeeded = matches!(client.call(Request::Txn(txn)).await, Response::Txn { .. });
        if ending == Task::Revoke {
            client.shared.lease.store(lease, Relaxed);
        }
        // One in ten is kept for longer than its first lifetime.
        let renewals = if client.rng.u8(..10) == 0 { 15 } else { client.rng.u8(..3) };
        for _ in 0..renewals {
            if !client.is_awaited() && client.pause(100..300).await {
                client.call(Request::KeepAlive { lease }).await;
            }
        }
        if ending == Task::Revoke {
            has_succeeded &= client.call(Request::Revoke { lease }).await == Response::Done;
        }
        if has_succeeded {
            client.note(ending);
        }
    }
}

/// It never passes the watcher of all keys, without which the checker could not know every revision.
pub async fn compact(mut client: Client) {
    let mut pause_ms = 200..1_000;
    while client.pause(pause_ms).await {
        let revision = (client.shared.witnessed.load(Relaxed) - client.rng.i64(0..40)).max(1);
        client.shared.compacted.fetch_max(revision, Relaxed);
        let is_done = client.call(Request::Compact { revision }).await == Response::Done;
        if is_done {
            client.shared.state.lock().counts.compactions += 1;
            client.note(Task::Compact);
        }
        pause_ms = if is_done { 200..1_000 } else { 50..100 };
    }
}

impl Client {
    fn note(&self, task: Task) {
        self.shared.state.lock().awaited.remove(&task);
    }

    /// Whether the run's end is waiting for the load.
    fn is_awaited(&self) -> bool {
        !self.shared.state.lock().awaited.is_empty()
    }

    fn key_in(&mut self, group: &str) -> String {
        format!("{group}/{}", self.rng.u8(..KEYS_A_GROUP))
    }

    fn group(&mut self) -> &'static str {
        GROUPS[self.rng.usize(..GROUPS.len())]
    }

    /// A key, or the rest of its group.
    fn span_in(&mut self, group: &str) -> (String, String) {
        (self.key_in(group), if self.rng.bool() { format!("{group}0") } else { String::new() })
    }

    /// The same in any group, or all keys.
    pub fn span(&mut self) -> (String, String) {
        let group = self.group();
        if self.rng.u8(..5) == 0 { (ALL.into(), ALL.into()) } else { self.span_in(group) }
    }

    fn put(&mut self, key: String, lease: i64) -> Request {
        let value = self.shared.unique().to_string();
        Request::Put(Put { key, value, lease, prev_kv: self.rng.bool(), ..Put::default() })
    }

    fn put_in(&mut self, group: &str) -> Request {
        let lease = if self.rng.u8(..5) == 0 { self.shared.lease.load(Relaxed) } else { 0 };
        let key = self.key_in(group);
        self.put(key, lease)
    }

    fn some_put(&mut self) -> Request {
        let group = self.group();
        self.put_in(group)
    }

    fn delete_in(&mut self, group: &str) -> Request {
        let (key, range_end) = self.span_in(group);
        Request::Delete(Delete { key, range_end, prev_kv: self.rng.bool() })
    }

    fn delete(&mut self) -> Request {
        let group = self.group();
        self.delete_in(group)
    }

    fn range(&mut self, revision: i64) -> Request {
        let ((key, range_end), limit) = (self.span(), self.rng.usize(..6));
        let [keys_only, count_only] = [(); 2].map(|()| self.rng.u8(..8) == 0);
        Request::Range(Range { key, range_end, revision, limit, keys_only, count_only })
    }

    fn past_range(&mut self) -> Request {
        let revision = self.some_revision();
        self.range(revision)
    }

    fn compare(&mut self, known: &KeyValue) -> Compare {
        let target = match self.rng.u8(..6) {
            0 => Target::Version(known.version),
            1 => Target::CreateRevision(known.create_revision),
            2 => Target::Lease(known.lease),
            3 => Target::Value(known.value.clone()),
            _ => Target::ModRevision(known.mod_revision),
        };
        let relations =
            [Relation::Equal, Relation::Equal, Relation::NotEqual, Relation::Less, Relation::Greater];
        let is_own = !known.key.is_empty() && self.rng.u8(..4) > 0;
        let (key, range_end) = if is_own { (known.key.clone(), String::new()) } else { self.span() };
        Compare { key, range_end, result: relations[self.rng.usize(..relations.len())], target }
    }

    fn txn(&mut self, known: &KeyValue) -> Request {
        let compare = (0..self.rng.u8(..3)).map(|_| self.compare(known)).collect();
        Request::Txn(Txn { compare, success: self.branch(known), failure: self.branch(known) })
    }

    /// It has one operation for each group, since etcd refuses two writes of a key.
    fn branch(&mut self, known: &KeyValue) -> Vec<Request> {
        let mut operations = Vec::from(GROUPS.map(|group| match self.rng.u8(..16) {
            0..7 => self.put_in(group),
            7..9 => self.delete_in(group),
            9..11 => {
                let (compare, success) = (vec![self.compare(known)], vec![self.put_in(group)]);
                Request::Txn(Txn { compare, success, failure: vec![self.range(0)] })
            }
            11 => self.past_range(),
            _ => self.range(0),
        }));
        self.rng.shuffle(&mut operations);
        operations.truncate(self.rng.usize(1..=GROUPS.len()));
        operations
    }
}
