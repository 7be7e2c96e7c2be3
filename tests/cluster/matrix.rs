//! The paper's Figure 2: the master and a follower, each crashed at every named step of every activity.
//!
//! The load runs in all three modes throughout, and no call may fail. A trap leaves proof that its step was reached.

use std::collections::BTreeSet;
use std::time::Duration;

use disco_client::NamespaceOptions;
use disco_proto::v1::EventKind;
use disco_testbed::cluster::Plan;
use disco_testbed::faults::{Action, Command, DiskFault, Point, Point::*};
use disco_testbed::wait::MAX_WAIT;
use futures::future::{join_all, try_join_all};

use crate::balance::heat;
use crate::events::{Via, on_prefix};
use crate::harness::{self, Backend, Store, TestCluster};
use crate::load::{self, Load};
use crate::survivors::until_gone;
use crate::transaction_faults::{AT_HOME, ELSEWHERE};

const INIT: &[Point] = &[JoinEvicted, JoinRecorded, JoinLogCreated];
const GET: &[Point] = &[GetRead];
const PUT: &[Point] = &[PutQueued, PutSynced, PutApplied];
const GETRANGE: &[Point] = &[RangeSnapshot, RangeChunk];
const WATCH_AND_SWEEP: &[Point] = &[PollRead, ExpiryQueued, TrimQueued];
const CHECKPOINT: &[Point] =
    &[CheckpointFlushed, CheckpointShipped, CheckpointPublished, GarbageDue, GarbageCollected];
const GIVING: &[Point] = &[ReleaseStopped, ReleaseFlushed, ReleaseShipped, ReleasePublished];
const RECEIVING: &[Point] =
    &[MoveWarmed, TakeoverGranted, TakeoverOpened, TakeoverFlushed, TakeoverShipped, TakeoverPublished];
const MERGE: &[Point] =
    &[TakeoverGranted, TakeoverOpened, TakeoverReplayed, TakeoverFlushed, TakeoverShipped, TakeoverPublished];
const EVICTING: &[Point] = &[MasterEvicted, MasterGranted, MasterProvedLogsDead, MasterRemovedLogs];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    Master,
    Follower,
}

/// What makes the victim reach its step.
#[derive(Clone, Copy, Debug)]
pub enum Cause {
    Load,
    /// Every shard gets a watch, keys to expire and history to trim, beside the load.
    Aging,
    OwnStart,
    AnotherJoins,
    AnotherLeaves,
    AnotherDies,
    /// So that nothing on its machine is left to evict it.
    AnotherLosesPower,
    /// Two shards of one server get most of the calls.
    Skew,
    AnotherHangs,
    MasterDies,
}

macro_rules! matrix {
    ($($test:ident: $role:ident, $cause:ident, $points:expr;)+) => {
        $(#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
        async fn $test() {
            crash_at_each(load::plan(Backend::Embedded), Role::$role, Cause::$cause, $points).await;
        })+

        #[test]
        fn every_named_step_is_in_the_matrix() {
            let covered = [$($points as &[Point],)+ AT_HOME, ELSEWHERE, &[IntentDisowned], crate::etcd::CRASH_POINTS].concat();
            assert_eq!(Point::ALL.iter().find(|point| !covered.contains(point)), None);
        }
    };
}

matrix! {
    master_in_init: Master, OwnStart, INIT;
    master_in_its_election: Follower, MasterDies, &[MasterElected];
    follower_in_init: Follower, OwnStart, INIT;
    master_in_get: Master, Load, GET;
    follower_in_get: Follower, Load, GET;
    master_in_put: Master, Load, PUT;
    follower_in_put: Follower, Load, PUT;
    master_in_getrange: Master, Load, GETRANGE;
    follower_in_getrange: Follower, Load, GETRANGE;
    follower_in_watch_expiry_and_trim: Follower, Aging, WATCH_AND_SWEEP;
    master_in_checkpoint: Master, Load, CHECKPOINT;
    follower_in_checkpoint: Follower, Load, CHECKPOINT;
    master_planning_a_split: Master, AnotherJoins, &[MasterPlannedMoves];
    master_giving_in_split: Master, AnotherJoins, GIVING;
    follower_giving_in_split: Follower, AnotherJoins, GIVING;
    master_receiving_in_a_move: Master, AnotherLeaves, RECEIVING;
    follower_receiving_in_split: Follower, OwnStart, RECEIVING;
    master_revoking: Master, AnotherHangs, &[MasterRevoked];
    master_directing_a_merge: Master, AnotherLosesPower, EVICTING;
    master_evening_out_load: Master, Skew, &[MasterWeighed];
    follower_as_standby: Follower, Load, &[StandbyCopied];
    master_in_merge: Master, AnotherDies, MERGE;
    follower_in_merge: Follower, AnotherDies, MERGE;
}

/// A sample. `TEST_ENGINE=leveldb` runs the whole matrix on that engine.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn follower_in_checkpoint_on_leveldb() {
    let plan = load::plan(Backend::Embedded).init_args(&["--engine", "leveldb"]);
    crash_at_each(plan, Role::Follower, Cause::Load, &[CheckpointFlushed, GarbageDue]).await;
}

/// A sample. `TEST_STORE=s3` runs the whole matrix on a bucket (I19).
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs minio or s3s-fs"]
async fn follower_in_put_on_a_bucket() {
    let plan = load::plan(Backend::Embedded).store(Store::Bucket);
    crash_at_each(plan, Role::Follower, Cause::Load, &[PutSynced]).await;
}

async fn crash_at_each(plan: Plan, role: Role, cause: Cause, points: &[Point]) {
    let mut cluster = harness::start(plan).await;
    let mut load = Load::start(&cluster).await;
    for (turn, &point) in points.iter().enumerate() {
        let action = [Action::PowerOff, Action::Crash][turn % 2];
        let victim = fire_trap(&mut cluster, role, cause, point, action).await;
        cluster.wipe(victim).unwrap();
        if !cluster.running().is_empty() {
            cluster.settled().await;
            load.wait_for_progress().await;
        }
        restart_the_fallen(&mut cluster).await;
    }
    load.verify(&cluster).await;
}

/// Brings a server in `role` to `point`, where `action` befalls it, and returns its number.
pub async fn fire_trap(
    cluster: &mut TestCluster,
    role: Role,
    cause: Cause,
    point: Point,
    action: Action,
) -> usize {
    println!("{action:?} of a {role:?} at {point}, after {cause:?}");
    let (master, trap) = (cluster.master().await.unwrap(), Command::Trap { point, nth: 1, action });
    let followers: Vec<_> = cluster.running().into_iter().filter(|&server| server != master).collect();
    let (victim, other) = (if role == Role::Master { master } else { followers[0] }, followers[1]);
    if let Cause::AnotherJoins | Cause::MasterDies = cause {
        cluster.terminate(other).await.unwrap();
        cluster.settled().await;
    }
    if !matches!(cause, Cause::OwnStart) {
        cluster.inject(victim, trap).await.unwrap();
    }
    let mut _heat = None;
    match cause {
        Cause::Load => {}
        Cause::Aging => watch_keys_age(cluster, point.name()).await,
        Cause::OwnStart => {
            // Alone, it is the one that would become master.
            if role == Role::Master {
                cluster.kill_all().unwrap();
            } else {
                cluster.terminate(victim).await.unwrap();
                cluster.settled().await;
            }
            cluster.start_injected(victim, &[trap]).unwrap();
        }
        Cause::AnotherJoins => cluster.start(other).unwrap(),
        Cause::AnotherLeaves => assert!(cluster.terminate(other).await.unwrap().success()),
        Cause::AnotherDies => cluster.kill(other),
        Cause::AnotherLosesPower => cluster.power_off(other).await.unwrap(),
        Cause::Skew => _heat = Some(heat(cluster, other, 2).await),
        Cause::AnotherHangs => {
            cluster.inject(other, Command::Mount(Some(DiskFault::HungSyncs))).await.map(|_| ()).unwrap()
        }
        Cause::MasterDies => cluster.kill(master),
    }
    assert_eq!(cluster.wait_for_trap().await.unwrap(), (victim, point));
    if let Cause::AnotherHangs = cause {
        cluster.inject(other, Command::Mount(None)).await.unwrap();
    }
    victim
}

/// Each key must expire once, whatever the crash has lost of the work on it.
async fn watch_keys_age(cluster: &TestCluster, namespace: &str) {
    const KEYS: u8 = 64;
    let admin = cluster.client().timeout(MAX_WAIT).connect().await.unwrap();
    let moment = Duration::from_millis(1);
    let aging = admin.create_namespace(namespace, NamespaceOptions::default().history(moment)).await.unwrap();
    let mut events = Via::Client(&admin).ready(on_prefix(namespace, "")).await;
    try_join_all((0..KEYS).map(|key| aging.put_with_ttl([key], "", moment))).await.unwrap();
    let mut expired = BTreeSet::new();
    while expired.len() < KEYS.into() {
        let event = events.next().await.unwrap();
        match event.kind() {
            EventKind::Expire => assert!(expired.insert(event.key), "a key has expired twice"),
            // So short a history need not reach back through a failover.
            EventKind::Reset => break,
            _ => {}
        }
    }
    join_all((0..KEYS).map(|key| until_gone(&aging, [key]))).await;
}

pub async fn restart_the_fallen(cluster: &mut TestCluster) {
    for server in 0..cluster.endpoints().len() {
        if cluster.pid(server).is_none() {
            cluster.start(server).unwrap();
        }
    }
    cluster.settled().await;
}

on_both_backends!(a_successor_crashes_in_mid_merge_and_then_its_successor);

/// The case in which the paper loses data. One server runs at a time, so each inherits the same unfinished merge.
async fn a_successor_crashes_in_mid_merge_and_then_its_successor(backend: Backend) {
    let mut cluster = harness::start(load::plan(backend).servers(1)).await;
    let successors = [cluster.add_server().unwrap(), cluster.add_server().unwrap()];
    let mut load = Load::start(&cluster).await;
    for &point in MERGE {
        cluster.wipe(0).unwrap();
        for successor in successors {
            cluster
                .start_injected(successor, &[Command::Trap { point, nth: 1, action: Action::PowerOff }])
                .unwrap();
            assert_eq!(cluster.wait_for_trap().await.unwrap(), (successor, point));
        }
        cluster.start(0).unwrap();
        cluster.settled().await;
        load.wait_for_progress().await;
    }
    load.verify(&cluster).await;
}
