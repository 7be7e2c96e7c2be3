//! What the client builds on lifetimes and watches: locks, elections, ephemeral keys and mirrors.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use disco_client::{Client, ErrorKind, Lock, NamespaceOptions, Range};
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{DeleteRequest, PutRequest, put_request};
use disco_testbed::faults::Party;
use disco_testbed::proxy::Fault;
use disco_testbed::wait::{self, MAX_WAIT};
use futures::FutureExt;
use futures::future::join_all;
use tokio::time::timeout;

use crate::events::{Via, on_prefix};
use crate::harness::{self, Backend};
use crate::operations::scrape;
use crate::sample::{assert_invalid, connect, owner_of, read_all};
use crate::survivors::{HOUR, until_gone};

async fn in_time<T>(future: impl Future<Output = T>) -> T {
    timeout(MAX_WAIT, future).await.expect("it is stuck")
}

/// One lock is held throughout, so that the other cases use the time for which it has to be renewed.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_lock_has_one_holder_and_outlasts_its_lifetime_and_a_failover() {
    const TTL: Duration = Duration::from_secs(5);
    let plan = harness::plan(Backend::Embedded).servers(2).init_args(&["--shards", "2", "--lease", "600ms"]);
    let mut cluster = harness::start(plan).await;
    let (client, rival) = (connect(&cluster).await, connect(&cluster).await);
    assert_invalid(client.lock("held", Duration::from_millis(99)).await, "at least 100ms");
    let (held, since) = (client.lock("held", TTL).await.unwrap(), Instant::now());
    let waiter = tokio::spawn({
        let rival = rival.clone();
        async move { rival.lock("held", TTL).await.unwrap() }
    });
    let owner = owner_of(&cluster, &client, "held").await;
    cluster.kill(owner);

    contenders_take_turns(&join_all([(); 4].map(|()| connect(&cluster))).await).await;
    a_holder_notices_that_its_key_was_taken_away(&client, &rival).await;
    observers_see_each_leader(&client, &rival).await;
    an_ephemeral_key_yields_to_another_writer_and_ends_with_its_namespace(&client).await;

    let has_outlasted = async || {
        assert!(
            held.is_held() && !waiter.is_finished() && rival.try_lock("held", TTL).await.unwrap().is_none()
        );
        (since.elapsed() > TTL).then_some(()).ok_or(String::new())
    };
    wait::until("the lock's first lifetime to pass", has_outlasted).await.unwrap();
    let fence = held.fence();
    assert!(held.release().await.unwrap());
    assert!(in_time(waiter).await.unwrap().fence() > fence);
}

/// No lock expires here, so each must be handed over, whether it is released or dropped.
async fn contenders_take_turns(clients: &[Client]) {
    const TURNS: usize = 10;
    let fences = Mutex::new(Vec::new());
    let contend = async |client: &Client| {
        for turn in 0..TURNS {
            let lock = client.lock("contended", HOUR).await.unwrap();
            fences.lock().unwrap().push(lock.fence());
            let tally = client.get("tally").await.unwrap().map_or(0, |entry| entry.value.len());
            client.put("tally", vec![b'|'; tally + 1]).await.unwrap();
            if turn % 2 == 0 {
                assert!(lock.release().await.unwrap());
            }
        }
    };
    in_time(join_all(clients.iter().map(contend))).await;
    assert_eq!(clients[0].get("tally").await.unwrap().unwrap().value.len(), clients.len() * TURNS);
    assert!(fences.lock().unwrap().is_sorted_by(|a, b| a < b), "{fences:?}");
}

/// No renewal is due that could tell it.
async fn a_holder_notices_that_its_key_was_taken_away(client: &Client, rival: &Client) {
    let (deleted, overwritten) =
        tokio::try_join!(client.lock("deleted", HOUR), client.lock("overwritten", HOUR)).unwrap();
    rival.delete("deleted").await.unwrap();
    let next = rival.try_lock("deleted", HOUR).await.unwrap().unwrap();
    in_time(deleted.lost()).await;
    // By now this holder watches its key, while the first had to look.
    assert!(overwritten.is_held());
    rival.put("overwritten", "theirs").await.unwrap();
    in_time(overwritten.lost()).await;
    for lock in [deleted, overwritten] {
        assert!(!lock.is_held() && !lock.release().await.unwrap());
    }
    assert_eq!(rival.get("overwritten").await.unwrap().unwrap().value, "theirs");
    assert!(next.release().await.unwrap());
}

async fn observers_see_each_leader(client: &Client, rival: &Client) {
    let (ours, theirs) = (client.election("leader"), rival.election("leader"));
    let mut early = theirs.observe().await.unwrap();
    let first = ours.campaign("ann", HOUR).await.unwrap();
    let mut late = theirs.observe().await.unwrap();
    let term = |name: &'static str, lock: &Lock| Some((name.into(), lock.fence()));
    let mut terms = vec![None, term("ann", &first)];
    let (second, resigned) = tokio::join!(in_time(theirs.campaign("bob", HOUR)), first.release());
    let second = second.unwrap();
    assert!(resigned.unwrap());
    terms.extend([None, term("bob", &second)]);
    assert_eq!(ours.leader().await.unwrap().map(|it| (it.value, it.version)), terms[3]);
    for (leaders, terms) in [(&mut early, &terms[..]), (&mut late, &terms[1..])] {
        // An observer's snapshot may be read after `observe` has returned, so it can begin with a later term.
        let mut seen = Vec::new();
        while seen.last() != terms.last() {
            seen.push(in_time(leaders.next_leader()).await.unwrap().map(|it| (it.value, it.version)));
        }
        assert!(terms.ends_with(&seen), "{seen:?}");
    }
}

async fn an_ephemeral_key_yields_to_another_writer_and_ends_with_its_namespace(admin: &Client) {
    let client = admin.create_namespace("workers", NamespaceOptions::default()).await.unwrap();
    drop(client.put_ephemeral("dropped", "", HOUR).await.unwrap());
    until_gone(&client, "dropped").await;
    let overwritten = client.put_ephemeral("overwritten", "ours", HOUR).await.unwrap();
    client.put("overwritten", "theirs").await.unwrap();
    overwritten.delete().await.unwrap();
    assert_eq!(client.get("overwritten").await.unwrap().unwrap().value, "theirs");

    let orphan = client.put_ephemeral("orphan", "", Duration::from_millis(200)).await.unwrap();
    let mut mirror = client.mirror("absent/").await.unwrap();
    admin.drop_namespace("workers").await.unwrap();
    assert_eq!(in_time(orphan.failed()).await.kind(), ErrorKind::NoNamespace);
    assert_eq!(in_time(mirror.changed()).await.unwrap_err().kind(), ErrorKind::NoNamespace);
    assert!(mirror.entries().is_err());
}

/// The rival speaks plain gRPC, past the proxy that cuts the client off.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_client_that_is_cut_off_gives_up_its_lock_in_time_and_catches_up_afterwards() {
    const TTL: Duration = Duration::from_secs(1);
    let plan = harness::plan(Backend::Embedded).proxied().servers(1).init_args(&["--shards", "1"]);
    let cluster = harness::start(plan.serve_args(&["--memory", "16MiB", "--http", "127.0.0.1:0"])).await;
    let (client, direct) = (connect(&cluster).await, cluster.direct_address(0));
    let mut rival = KvClient::connect(format!("http://{direct}")).await.unwrap();
    let put = |key: &'static str, bytes| PutRequest {
        key: key.into(),
        value: vec![b'v'; bytes].into(),
        ..Default::default()
    };
    client.put_many([("conf/kept", ""), ("conf/deleted", ""), ("conf/changed", "")]).await.unwrap();
    let mirror = client.mirror("conf/").await.unwrap();
    let mut presence = Via::Server(&direct).ready(on_prefix("default", "worker")).await;
    let _worker = client.put_ephemeral("worker", "here", TTL).await.unwrap();
    let lock = client.lock("lock", TTL).await.unwrap();

    cluster.partition(Party::Clients, Party::Server(0), Fault::BlackHole);
    let take = PutRequest { condition: Some(put_request::Condition::IfAbsent(true)), ..put("lock", 0) };
    let taken = async || rival.put(take.clone()).await.map_err(|status| status.to_string());
    let fence = wait::until("the lock to be free", taken).await.unwrap().into_inner().version;
    assert!(!lock.is_held() && lock.lost().now_or_never().is_some() && fence > lock.fence().into());
    presence.expect(&["put worker=here", "expire worker"]).await;
    drop(presence);

    // The delete is followed by more than the server keeps in memory, and is in no reply that is on its way.
    rival.put(put("conf/changed", 1)).await.unwrap();
    for round in 0..16 {
        rival.put(put("conf/changed", 256 << 10)).await.unwrap();
        if round == 8 {
            rival.delete(DeleteRequest { key: "conf/deleted".into(), ..Default::default() }).await.unwrap();
        }
    }
    rival.put(put("conf/new", 1)).await.unwrap();
    assert!(mirror.count().unwrap() == 3 && mirror.age() > TTL / 2);
    cluster.heal_network();

    let stored = read_all(&client, Range::prefix("conf/")).await;
    let has_converged = async || (mirror.entries().unwrap() == stored).then_some(()).ok_or(String::new());
    wait::until("the mirror to converge", has_converged).await.unwrap();
    let site = cluster.status().await.unwrap().servers.remove(0).http_address;
    assert!(scrape(&site).await["disco_watch_resets_total"] >= 1.0);
    let is_back = async || client.get("worker").await.unwrap().ok_or(String::new());
    assert_eq!(wait::until("the ephemeral key to come back", is_back).await.unwrap().value, "here");
    assert!(!lock.release().await.unwrap());
    assert_eq!(u64::from(client.get("lock").await.unwrap().unwrap().version), fence);
}
