//! Keys that expire (I14).

use std::time::Duration;

use disco_client::{Batch, Client, Condition, ErrorKind, Range};
use disco_proto::limits::{MAX_KEPT_DAYS, MAX_KEY_BYTES, MAX_VALUE_BYTES};
use disco_proto::v1::change::Action;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{Change, GetRequest, RenewRequest, UpdateRequest};
use disco_testbed::wait::MAX_WAIT;
use futures::future::join_all;
use tonic::Code;

use crate::harness::{self, Backend, TestCluster};
use crate::sample::{assert_invalid, connect, in_every_mode, owner_of, read_all};
use crate::sealed::seal;
use crate::survivors::{Brief, Countdown, HOUR, assert_is_left_of, time_left, until_gone};

const LONGEST: Duration = Duration::from_hours(24 * MAX_KEPT_DAYS);

async fn two_servers(engine: &str, shards: &str) -> (TestCluster, [Client; 3]) {
    let init = ["--engine", engine, "--shards", shards, "--lease", "600ms"];
    let cluster = harness::start(harness::plan(Backend::Embedded).servers(2).init_args(&init)).await;
    let clients = in_every_mode(&connect(&cluster).await.with_timeout(MAX_WAIT)).await;
    (cluster, clients)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn keys_get_keep_and_lose_lifetimes_in_every_mode_on_both_engines() {
    for engine in ["lsm", "leveldb"] {
        let (cluster, clients) = two_servers(engine, "4").await;
        let in_one_mode = async |(client, name)| {
            every_read_tells_the_time_left(client, name).await;
            a_renewal_only_lengthens_a_life(client).await;
            only_the_last_write_decides_when_a_key_expires(client).await;
        };
        join_all(clients.iter().zip(["default", "locality", "write"]).map(in_one_mode)).await;
        a_batch_gives_each_key_its_own_lifetime(&clients[1]).await;
        for address in cluster.endpoints() {
            any_server_takes_lifetimes_and_checks_them(&address).await;
        }
    }
}

/// The namespace must be empty, so that a deadline's row would show among its keys.
async fn every_read_tells_the_time_left(client: &Client, namespace: &str) {
    client.set_history(namespace, HOUR).await.unwrap();
    let keys = Vec::from_iter((1..=8).map(|hours| format!("k{hours:03}")));
    for (key, hours) in keys.iter().zip(1..) {
        client.put_with_ttl(key, "v", hours * HOUR).await.unwrap();
    }
    let mut reversed = read_all(client, Range::all().reverse()).await;
    reversed.reverse();
    let many = client.get_many(&keys).await.unwrap().into_iter().map(|read| read.unwrap().unwrap()).collect();
    let gets = join_all(keys.iter().map(async |key| client.get(key).await.unwrap().unwrap())).await;
    let (all, keys_only) = (Range::all(), Range::prefix("k").keys_only());
    for entries in [gets, many, reversed, read_all(client, all).await, read_all(client, keys_only).await] {
        assert!(entries.iter().map(|entry| &entry.key).eq(&keys), "{entries:?}");
        entries.iter().zip(1..).for_each(|(entry, hours)| assert_is_left_of(entry.ttl, hours * HOUR));
    }
    let stats = client.namespace_stats(namespace).await.unwrap();
    assert_eq!((stats.keys, stats.bytes, client.count(Range::all()).await.unwrap()), (8, 8 * 5, 8));
    assert_eq!(client.delete_range(Range::all()).await.unwrap(), 8);
    client.set_history(namespace, Duration::ZERO).await.unwrap();
}

async fn a_renewal_only_lengthens_a_life(client: &Client) {
    let version = client.put_with_ttl("key", "1", HOUR).await.unwrap();
    for ttl in [2 * HOUR, Duration::from_millis(1)] {
        let renewed = client.renew_if("key", ttl, version).await.unwrap();
        assert_eq!(renewed.version, version);
        assert_is_left_of(renewed.ttl, 2 * HOUR);
    }
    assert_eq!(
        client.get("key").await.unwrap().map(|it| (it.value, it.version)),
        Some(("1".into(), version))
    );
    client.add("key", 1).await.unwrap();
    let stale = client.renew_if("key", 3 * HOUR, version).await.unwrap_err();
    assert!(stale.conflict().unwrap().found_version > Some(version));
    assert_is_left_of(time_left(client, "key").await, 2 * HOUR);
    assert_eq!(client.renew("absent", HOUR).await.unwrap_err().kind(), ErrorKind::ConditionFailed);

    assert_is_left_of(client.renew("key", LONGEST).await.unwrap().ttl, LONGEST);
    for (ttl, cause) in
        [(Duration::ZERO, "at least 1 ms"), (LONGEST + HOUR, "3650 days"), (Duration::MAX, "days")]
    {
        assert_invalid(client.put_with_ttl("key", "", ttl).await, cause);
        assert_invalid(client.renew("key", ttl).await, cause);
    }
    // In WRITE mode, this put is still in the buffer.
    client.put("key", "stays").await.unwrap();
    assert_eq!(client.renew("key", HOUR).await.unwrap().ttl, None);
    assert_eq!(time_left(client, "key").await, None);
}

/// Each key is first put with a short lifetime. Where that has run out already, the case is passed over.
async fn only_the_last_write_decides_when_a_key_expires(client: &Client) {
    let first = Brief::put(client, "last/brief", 300).await;
    for key in ["last/plain", "last/longer", "last/renewed"] {
        Brief::put(client, key, 300).await;
    }
    let is_renewed = client.renew("last/renewed", HOUR).await.is_ok();
    client.put("last/plain", "").await.unwrap();
    client.put_with_ttl("last/longer", "", HOUR).await.unwrap();
    client.put_with_ttl("last/shorter", "", HOUR).await.unwrap();
    let last = Brief::put(client, "last/shorter", 500).await;
    first.expires(client).await;
    last.expires(client).await;
    let left = read_all(client, Range::prefix("last/")).await;
    let expected = &["last/longer", "last/plain", "last/renewed"][..2 + usize::from(is_renewed)];
    assert!(left.iter().map(|entry| &entry.key).eq(expected), "{left:?}");
    client.put_if("last/brief", "again", Condition::Absent).await.unwrap();
}

async fn a_batch_gives_each_key_its_own_lifetime(client: &Client) {
    let batch = Batch::new()
        .put_with_ttl("both/brief", "", Duration::from_millis(1))
        .put_with_ttl("both/long", "", HOUR)
        .put_with_ttl("both/plain", "", Duration::from_millis(1))
        .put("both/plain", "");
    client.batch(batch.clone().require("both/long", Condition::Version(1.into()))).await.unwrap_err();
    assert_eq!(client.count(Range::prefix("both/")).await.unwrap(), 0);
    client.batch(batch).await.unwrap();
    until_gone(client, "both/brief").await;
    assert_is_left_of(time_left(client, "both/long").await, HOUR);
    assert_eq!(time_left(client, "both/plain").await, None);
}

async fn any_server_takes_lifetimes_and_checks_them(address: &str) {
    let mut kv = KvClient::connect(format!("http://{address}")).await.unwrap();
    let update = |action, ttl_ms| UpdateRequest {
        changes: vec![Change { key: "plain".into(), action: Some(action), ttl_ms: Some(ttl_ms) }],
        ..Default::default()
    };
    let renewal = |ttl_ms| RenewRequest { key: "plain".into(), ttl_ms, ..Default::default() };
    let put = || Action::Put("v".into());
    let version = kv.update(update(put(), 3_600_000)).await.unwrap().into_inner().version;
    assert_eq!(kv.renew(renewal(7_200_000)).await.unwrap().into_inner().version, version);
    for refusal in [
        kv.update(update(put(), 0)).await.err(),
        kv.update(update(put(), u64::MAX)).await.err(),
        kv.update(update(Action::Delete(true), 1)).await.err(),
        kv.update(update(Action::Add(1), 1)).await.err(),
        kv.renew(renewal(0)).await.err(),
        kv.renew(renewal(u64::MAX)).await.err(),
    ] {
        assert_eq!(refusal.map(|status| status.code()), Some(Code::InvalidArgument));
    }
    let read = kv.get(GetRequest { key: "plain".into(), ..Default::default() }).await.unwrap().into_inner();
    assert_is_left_of(Some(Duration::from_millis(read.ttl_ms)), 2 * HOUR);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn lifetimes_go_on_through_a_move_and_a_failover_on_lsm() {
    lifetimes_go_on_through_a_move_and_a_failover("lsm").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn lifetimes_go_on_through_a_move_and_a_failover_on_leveldb() {
    lifetimes_go_on_through_a_move_and_a_failover("leveldb").await;
}

/// The one shard moves by a checkpoint, and comes back by a replay of the log.
async fn lifetimes_go_on_through_a_move_and_a_failover(engine: &str) {
    let (mut cluster, [client, _, buffered]) = two_servers(engine, "1").await;
    let (large, long_key) =
        (seal("large", 1, MAX_VALUE_BYTES), |last| [vec![b'k'; MAX_KEY_BYTES - 1], vec![last]].concat());
    let version = client.put_with_ttl("large", &large, HOUR).await.unwrap();
    let mut countdown = Countdown::start(&client).await;
    let brief = Brief::put(&client, long_key(0), 1_000).await;
    let first = owner_of(&cluster, &client, "large").await;
    client.drain(&cluster.address(first)).await.unwrap();
    countdown.check(&client).await;
    client.undrain(&cluster.address(first)).await.unwrap();

    // The new owner has the large value only in a table.
    assert_eq!(client.renew("large", 2 * HOUR).await.unwrap().version, version);
    client.put_with_ttl(long_key(1), "long", HOUR).await.unwrap();
    client.renew(long_key(1), 2 * HOUR).await.unwrap();
    brief.expires(&client).await;
    let brief = Brief::put(&buffered, long_key(2), 1_000).await;
    buffered.put_with_ttl("unbuffered", "", HOUR).await.unwrap();
    let second = owner_of(&cluster, &client, "large").await;
    countdown.check(&client).await;
    cluster.kill(second);
    countdown.check(&client).await;

    let found = client.get("large").await.unwrap().unwrap();
    assert!(found.value == large && found.version == version);
    assert_is_left_of(found.ttl, 2 * HOUR);
    assert_is_left_of(time_left(&client, long_key(1)).await, 2 * HOUR);
    assert_is_left_of(time_left(&buffered, "unbuffered").await, HOUR);
    assert_eq!(client.get(long_key(0)).await.unwrap(), None);
    brief.expires(&buffered).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_crash_does_not_give_back_the_time_that_an_idle_shard_has_spent() {
    let plan = harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "1", "--lease", "600ms"]);
    let mut cluster = harness::start(plan).await;
    let client = connect(&cluster).await.with_timeout(MAX_WAIT);
    let mut countdown = Countdown::start(&client).await;
    countdown.idle(&client).await;
    cluster.start(0).unwrap();
    countdown.check(&client).await;
}
