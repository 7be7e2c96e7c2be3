//! Transactions through crashes at each of their steps, and through moves, backups and a recovery (I16).

use disco_client::{Client, Transaction};
use disco_coordinator::records::HoldStage;
use disco_testbed::faults::{Action, Command, DiskFault, Point, Point::*};
use disco_testbed::wait::{self, MAX_WAIT};
use tokio::task::JoinHandle;

use crate::bank::{Bank, audit};
use crate::harness::{self, Backend, TestCluster};
use crate::load;
use crate::matrix::restart_the_fallen;
use crate::operations::{scrape, site};
use crate::operator::{Dev, back_up, exits, on, record, run_until, text};
use crate::recover::{lose_the_coordinator, recover_and_start};
use crate::transactions::{spread_keys, values};

pub const AT_HOME: &[Point] =
    &[TransactionChecked, TransactionPrepared, CommitQueued, TransactionCommitted, TransactionApplied];
pub const ELSEWHERE: &[Point] = &[IntentQueued, ApplyQueued, ReleaseQueued];

const HOME: usize = 0;
const OTHER: usize = 1;

/// One transaction, whose home is on one server. On the other it writes one shard, and only reads another.
struct Crossing {
    client: Client,
    /// In that order.
    keys: Vec<String>,
}

impl Crossing {
    async fn plan(cluster: &TestCluster, name: &str) -> Self {
        let client = cluster.client().timeout(MAX_WAIT).connect().await.unwrap();
        let (mut keys, mut elsewhere) = (Vec::new(), Vec::new());
        for key in spread_keys(&client, name).await {
            let owner = record(cluster, client.locate(&key).await.unwrap().shard).await.owner.unwrap();
            if owner.address == cluster.address(HOME) { keys = vec![key] } else { elsewhere.push(key) }
        }
        keys.extend(elsewhere);
        client.put(&keys[2], "read").await.unwrap();
        Self { client, keys }
    }

    fn send(&self) -> JoinHandle<()> {
        let transaction = Transaction::new().add(&self.keys[0], 1).add(&self.keys[1], 2).read(&self.keys[2]);
        let client = self.client.clone();
        tokio::spawn(async move {
            let done = client.commit(transaction).await.unwrap();
            assert_eq!(
                (&done.sums[..], &done.reads[0].as_ref().unwrap().value[..]),
                (&[1, 2][..], &b"read"[..])
            );
        })
    }

    /// It must have happened once, and left no lock.
    async fn verify(&self, sent: JoinHandle<()>) {
        sent.await.unwrap();
        self.client.put(&self.keys[2], "free").await.unwrap();
        assert_eq!(values(&self.client, &self.keys).await, ["1", "2", "free"]);
    }
}

async fn two_servers() -> TestCluster {
    let plan = harness::plan(Backend::Embedded).faulty().servers(2).serve_args(&["--http", "127.0.0.1:0"]);
    harness::start(plan.init_args(&["--shards", "4", "--lease", "600ms"])).await
}

async fn trap(cluster: &TestCluster, server: usize, point: Point, action: Action) {
    println!("{action:?} of server {server} at {point}");
    cluster.inject(server, Command::Trap { point, nth: 1, action }).await.unwrap();
}

async fn crash_at_each(victim: usize, points: &[Point], takes_both: bool) {
    let mut cluster = two_servers().await;
    for (turn, &point) in points.iter().enumerate() {
        let crossing = Crossing::plan(&cluster, point.name()).await;
        let action = if takes_both { Action::Freeze } else { [Action::PowerOff, Action::Crash][turn % 2] };
        trap(&cluster, victim, point, action).await;
        let sent = crossing.send();
        assert_eq!(cluster.wait_for_trap().await.unwrap(), (victim, point));
        if takes_both {
            cluster.power_off(1 - victim).await.unwrap();
            cluster.wipe(victim).unwrap();
            restart_the_fallen(&mut cluster).await;
        }
        crossing.verify(sent).await;
        restart_the_fallen(&mut cluster).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn the_home_crashes_at_each_step() {
    crash_at_each(HOME, AT_HOME, false).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn another_shard_crashes_at_each_step() {
    crash_at_each(OTHER, ELSEWHERE, false).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn both_crash_at_each_step() {
    crash_at_each(HOME, AT_HOME, true).await;
    crash_at_each(OTHER, ELSEWHERE, true).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn intents_show_as_old_while_their_home_is_down_and_end_with_its_recovery() {
    let mut cluster = two_servers().await;
    let crossing = Crossing::plan(&cluster, "old").await;
    let home = crossing.client.locate(&crossing.keys[0]).await.unwrap().shard;
    cluster.inject(OTHER, Command::Mount(Some(DiskFault::ReadOnlyShard(home)))).await.unwrap();
    trap(&cluster, HOME, TransactionPrepared, Action::Crash).await;
    let sent = crossing.send();
    assert_eq!(cluster.wait_for_trap().await.unwrap(), (HOME, TransactionPrepared));

    let reported = async || {
        let status = crossing.client.status().await.map_err(|error| error.to_string())?;
        let is_named = status.problems.iter().any(|it| it.contains("2 transactions have kept keys locked"));
        (is_named && status.servers.iter().any(|it| it.old_intents == 2))
            .then_some(())
            .ok_or(format!("{status:?}"))
    };
    wait::until("old intents to show", reported).await.unwrap();
    let metrics = scrape(&site(&cluster, OTHER).await).await;
    assert_eq!([metrics["disco_transaction_intents"], metrics["disco_transaction_old_intents"]], [2.0; 2]);
    // A key that the transaction has only read can still be read.
    assert_eq!(values(&crossing.client, &crossing.keys[2..]).await, ["read"]);

    trap(&cluster, OTHER, IntentDisowned, Action::PowerOff).await;
    cluster.inject(OTHER, Command::Mount(None)).await.unwrap();
    assert_eq!(cluster.wait_for_trap().await.unwrap(), (OTHER, IntentDisowned));
    restart_the_fallen(&mut cluster).await;
    crossing.verify(sent).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn transfers_go_on_through_a_drain_backups_and_a_recovery() {
    let mut cluster = harness::start(load::plan(Backend::Embedded)).await;
    let mut bank = Bank::open(&cluster).await;
    exits(0, &mut cluster.disco(&["drain", &cluster.address(0), "--timeout", "50s"])).await;
    bank.wait_for_progress().await;
    let conflicts = async || {
        let status = cluster.status().await?;
        status.servers.iter().any(|server| server.conflicts > 0).then_some(()).ok_or(format!("{status:?}"))
    };
    wait::until("a conflict to show", conflicts).await.unwrap();

    let dir = cluster.dir().join("backup");
    for round in 0..3 {
        let before = bank.transfers();
        exits(0, &mut on(&cluster, &["backup", text(&dir)])).await;
        let restored = Dev::from_backup(&dir, &cluster.dir().join(format!("restored-{round}"))).await;
        assert!(audit(&restored.client).await >= before);
        bank.wait_for_progress().await;
    }
    assert_eq!(bank.in_doubt(), 0);
    // After that, the shards remember no request.
    lose_the_coordinator(&mut cluster).await;
    recover_and_start(&mut cluster).await;
    bank.close().await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_hold_outlasts_a_failover_and_lapses_when_its_backup_stalls_which_then_fails() {
    let mut cluster = two_servers().await;
    let (crossing, dir) = (Crossing::plan(&cluster, "held").await, cluster.dir().join("backup"));
    let mut backup = Box::pin(back_up(cluster.coordinator_url(), cluster.shared_dir(), &dir));
    run_until(&cluster, &mut backup, |pin| pin.hold.is_some_and(|hold| hold.stage >= HoldStage::Confirmed))
        .await;
    let sent = crossing.send();
    cluster.kill(HOME);
    crossing.verify(sent).await;
    let home = crossing.client.locate(&crossing.keys[0]).await.unwrap().shard;
    assert_eq!(record(&cluster, home).await.pins[0].hold.unwrap().stage, HoldStage::Lapsed);
    assert!(backup.await.unwrap_err().contains("has lapsed"));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_backup_lifts_its_hold_while_a_shard_gives_no_cut() {
    let cluster = two_servers().await;
    let (crossing, dir) = (Crossing::plan(&cluster, "slow").await, cluster.dir().join("backup"));
    let mut backup = Box::pin(back_up(cluster.coordinator_url(), cluster.shared_dir(), &dir));
    run_until(&cluster, &mut backup, |pin| pin.hold.is_some_and(|hold| hold.stage >= HoldStage::Asked)).await;
    let slow = crossing.client.locate(&crossing.keys[2]).await.unwrap().shard;
    cluster.inject(OTHER, Command::Mount(Some(DiskFault::ReadOnlyShard(slow)))).await.unwrap();
    crossing.client.put(&crossing.keys[2], "read").await.unwrap();
    let transact = async {
        crossing.verify(crossing.send()).await;
        cluster.inject(OTHER, Command::Mount(None)).await.unwrap();
    };
    tokio::join!(backup, transact).0.unwrap();
}
