//! Random requests on a few keys, sound and unsound.

use bytes::Bytes;
use disco_etcd::messages::compare::TargetUnion;
use disco_etcd::messages::request_op::Request;
use disco_etcd::messages::*;
use fastrand::Rng;

use super::caller::EVERY_KEY;

/// Go sorts up to 12 items stably, so that even ties have one right order.
pub const KEYS: [&[u8]; 10] =
    [b"\0", b"a", b"a\0", b"a\0\xff", b"a/1", b"a/2", b"a\xff", b"b", b"\xff", b"\xff\xff"];
/// In seconds. No lease expires during a test.
pub const LONG: i64 = 100_000;

pub struct Random {
    pub rng: Rng,
    /// The store's.
    pub revision: i64,
}

impl Random {
    pub fn rarely(&mut self) -> bool {
        self.rng.u8(..40) == 0
    }

    fn sometimes(&mut self) -> bool {
        self.rng.u8(..5) == 0
    }

    fn key(&mut self) -> Bytes {
        if self.rng.u8(..100) == 0 { Bytes::new() } else { KEYS[self.rng.usize(..KEYS.len())].into() }
    }

    /// It may be before the key.
    fn end(&mut self) -> Bytes {
        [Bytes::new(), Bytes::new(), self.key(), EVERY_KEY][self.rng.usize(..4)].clone()
    }

    fn value(&mut self) -> Bytes {
        ["", "1", "10", "2"][self.rng.usize(..4)].into()
    }

    pub fn lease(&mut self) -> i64 {
        [1, 2, 3, -4][self.rng.usize(..4)]
    }

    /// Recent, compacted or to come.
    pub fn revision(&mut self) -> i64 {
        self.revision + 1 - if self.sometimes() { self.rng.i64(0..60) } else { self.rng.i64(0..8) }
    }

    fn bound(&mut self) -> i64 {
        if self.rng.u8(..8) == 0 { self.revision() } else { 0 }
    }

    pub fn range(&mut self) -> RangeRequest {
        RangeRequest {
            key: self.key(),
            range_end: if self.rng.bool() { EVERY_KEY } else { self.end() },
            limit: self.rng.i64(-1..5),
            revision: if self.rng.u8(..3) == 0 { self.revision() } else { 0 },
            sort_order: if self.rng.bool() { self.rng.i32(0..3) } else { 0 },
            sort_target: if self.rng.bool() { self.rng.i32(0..5) } else { 0 },
            serializable: self.sometimes(),
            keys_only: self.sometimes(),
            count_only: self.rng.u8(..10) == 0,
            min_mod_revision: self.bound(),
            max_mod_revision: self.bound(),
            min_create_revision: self.bound(),
            max_create_revision: self.bound(),
        }
    }

    pub fn put(&mut self) -> PutRequest {
        let (ignore_value, ignore_lease) = (self.rng.u8(..10) == 0, self.rng.u8(..10) == 0);
        let value = if !ignore_value || self.sometimes() { self.value() } else { Bytes::new() };
        let lease = if self.rng.u8(..if ignore_lease { 10 } else { 3 }) == 0 { self.lease() } else { 0 };
        PutRequest { key: self.key(), value, lease, prev_kv: self.rng.bool(), ignore_value, ignore_lease }
    }

    pub fn delete(&mut self) -> DeleteRangeRequest {
        DeleteRangeRequest { key: self.key(), range_end: self.end(), prev_kv: self.rng.bool() }
    }

    fn compare(&mut self) -> Compare {
        let target = self.rng.i32(0..5);
        let operand = match if self.rarely() { self.rng.i32(0..6) } else { target } {
            0 => Some(TargetUnion::Version(self.rng.i64(0..3))),
            1 => Some(TargetUnion::CreateRevision(if self.rng.bool() { 0 } else { self.revision() })),
            2 => Some(TargetUnion::ModRevision(if self.rng.bool() { 0 } else { self.revision() })),
            3 => Some(TargetUnion::Value(self.value())),
            4 => Some(TargetUnion::Lease(if self.rng.bool() { 0 } else { self.lease() })),
            _ => None,
        };
        Compare {
            result: self.rng.i32(0..4),
            target,
            key: self.key(),
            range_end: self.end(),
            target_union: operand,
        }
    }

    pub fn txn(&mut self, depth: u8) -> TxnRequest {
        let compare = (0..self.rng.usize(..3)).map(|_| self.compare()).collect();
        let [success, failure] =
            [(); 2].map(|()| (0..self.rng.usize(..4)).map(|_| self.operation(depth)).collect());
        TxnRequest { compare, success, failure }
    }

    fn operation(&mut self, depth: u8) -> RequestOp {
        let request = match self.rng.u8(..201) {
            0..70 => Some(Request::RequestPut(self.put())),
            70..95 => Some(Request::RequestDeleteRange(self.delete())),
            95..125 if depth > 0 => Some(Request::RequestTxn(self.txn(depth - 1))),
            200 => None,
            _ => Some(Request::RequestRange(self.range())),
        };
        RequestOp { request }
    }

    /// It starts now, or at one of `starts`.
    pub fn watch(&mut self, starts: std::ops::RangeInclusive<i64>) -> WatchCreateRequest {
        WatchCreateRequest {
            key: self.key(),
            range_end: self.end(),
            start_revision: if self.rng.bool() { self.rng.i64(starts) } else { 0 },
            filters: Vec::from_iter(self.sometimes().then(|| self.rng.i32(0..2))),
            prev_kv: self.rng.bool(),
            watch_id: if self.rng.u8(..3) == 0 { self.rng.i64(1..12) } else { 0 },
            ..Default::default()
        }
    }
}
