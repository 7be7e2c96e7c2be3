//! A caller at one server, while the namespace's owner fails.

use std::time::Duration;

use disco_adapters::etcd_rpc::*;
use disco_etcd::messages::request_op::Request;
use disco_etcd::messages::*;
use disco_testbed::faults::{Action, Command, DiskFault, Point};
use disco_testbed::wait;

use super::caller::*;
use super::{owner_and_caller, plan, start};
use crate::matrix::restart_the_fallen;

pub const CRASH_POINTS: &[Point] = &[Point::RevisionScanned, Point::PutApplied, Point::RevisionsTrimQueued];

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_write_is_done_once_and_a_watch_misses_nothing_wherever_the_owner_crashes() {
    let (mut cluster, _) = start(plan().faulty()).await;
    for &point in CRASH_POINTS {
        let (owner, caller) = owner_and_caller(&cluster).await;
        let first = caller.done(PUT, put("a", "old")).await;
        let (mut watch, term) = (caller.watch(every_event(first)).await, caller.status().await.raft_term);
        assert_eq!(watch.events(1).await, [format!("a=old@{first}")]);
        cluster.inject(owner, Command::Trap { point, nth: 1, action: Action::Crash }).await.unwrap();
        let delete = DeleteRangeRequest { key: "a".into(), range_end: "b".into(), prev_kv: true };
        let txn = all_of([Request::RequestDeleteRange(delete), Request::RequestPut(put("b", "new"))]);
        let done: TxnResponse = caller.call(TXN, txn).await.unwrap();
        let Some(response_op::Response::ResponseDeleteRange(deleted)) = &done.responses[0].response else {
            panic!()
        };
        let next = first + 1;
        assert_eq!(
            (done.header.unwrap().revision, describe(&deleted.prev_kvs[0])),
            (next, format!("a=old@{first}"))
        );
        assert_eq!(watch.events(2).await, [format!("a=@{next}"), format!("b=new@{next}")]);
        caller.compact(next).await;
        assert_eq!(cluster.wait_for_trap().await.unwrap(), (owner, point));
        assert_eq!(caller.contents(next).await, [format!("b=new@{next}")]);
        assert_eq!(
            caller.range(RangeRequest { revision: first, ..everything() }).await.unwrap_err().1,
            COMPACTED
        );
        assert!(caller.status().await.raft_term > term);
        // A delete at exactly the compacted revision is still there.
        assert_eq!(caller.watch(every_event(next)).await.events(2).await[0], format!("a=@{next}"));
        restart_the_fallen(&mut cluster).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_ranged_write_whose_caller_gives_up_holds_up_no_other() {
    let (cluster, native) = start(plan().servers(1).faulty()).await;
    let caller = Caller::new(&cluster.etcd_address(0));
    caller.done(PUT, put("a", "old")).await;
    // Puts the row into the cache, so that the next put needs no disk even after a flush.
    native.get("a").await.unwrap();
    cluster.inject(0, Command::Local(Some(DiskFault::HungReads))).await.unwrap();
    let delete = DeleteRangeRequest { key: "a".into(), range_end: "b".into(), prev_kv: false };
    let deleting = caller.call::<DeleteRangeResponse>(DELETE_RANGE, delete);
    assert!(tokio::time::timeout(Duration::from_millis(300), deleting).await.is_err());
    assert_eq!(caller.done(PUT, put("a", "new")).await, 3);
    cluster.inject(0, Command::Local(None)).await.unwrap();
    assert_eq!(caller.contents(0).await, ["a=new@3"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_frozen_owner_delays_a_lease_and_does_not_restart_it() {
    const TTL: i64 = 600;
    let (mut cluster, _) = start(plan()).await;
    let (owner, caller) = owner_and_caller(&cluster).await;
    let mut watch = caller.watch(every_event(0)).await;
    assert!(watch.next().await.created);
    for (id, ttl) in [(1, TTL), (2, 5)] {
        caller.done(GRANT, LeaseGrantRequest { id, ttl }).await;
    }
    caller.done(PUT, PutRequest { lease: 2, ..put("short", "v") }).await;
    let has_aged =
        async || Some(caller.lease(1).await.ttl).filter(|&left| left < TTL - 3).ok_or(String::new());
    wait::until("the lease to age", has_aged).await.unwrap();
    cluster.freeze(owner).unwrap();
    assert!((1..TTL - 1).contains(&caller.lease(1).await.ttl));
    assert_eq!(watch.events(2).await, ["short=v@2", "short=@3"]);
}
