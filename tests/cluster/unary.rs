//! The plain gRPC calls, with no routing, request id or stream.

use bytes::Bytes;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::*;
use futures::TryStreamExt;
use tonic::Code;
use tonic::transport::Channel;

use crate::harness::{self, Backend, TestCluster};

on_both_backends!(any_server_answers_for_any_key_and_through_a_failover);

async fn kv(cluster: &TestCluster, server: usize) -> KvClient<Channel> {
    KvClient::connect(format!("http://{}", cluster.address(server))).await.unwrap()
}

fn put(key: &Bytes) -> PutRequest {
    PutRequest { key: key.clone(), value: key.clone(), ..Default::default() }
}

fn get(key: &Bytes) -> GetRequest {
    GetRequest { key: key.clone(), ..Default::default() }
}

async fn sizes_of(kv: &mut KvClient<Channel>, keys: &[Bytes]) -> Vec<Result<Option<usize>, Reason>> {
    let mut request = tonic::Request::new(GetManyRequest { keys: keys.to_vec(), ..Default::default() });
    request.set_timeout(std::time::Duration::from_secs(4));
    let size = |reply: Reply| match reply.outcome {
        Some(reply::Outcome::Read(read)) => Ok(read.found.then_some(read.value.len())),
        Some(reply::Outcome::Failure(failure)) => Err(failure.reason()),
        other => panic!("{other:?}"),
    };
    kv.get_many(request).await.unwrap().into_inner().replies.into_iter().map(size).collect()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_lost_server_fails_only_its_own_keys_of_many() {
    let plan = harness::plan(Backend::Embedded).servers(2).init_args(&["--shards", "4", "--lease", "60s"]);
    let mut cluster = harness::start(plan).await;
    cluster.lose(1).unwrap();
    let keys: Vec<_> = (0..200u8).map(|number| Bytes::from(vec![number])).collect();
    let read = sizes_of(&mut kv(&cluster, 0).await, &keys).await.into_iter().filter(Result::is_ok).count();
    assert!((70..130).contains(&read), "{read}");
}

async fn any_server_answers_for_any_key_and_through_a_failover(backend: Backend) {
    let mut cluster = harness::start(harness::plan(backend)).await;
    let (mut writer, mut reader) = (kv(&cluster, 0).await, kv(&cluster, 1).await);
    let mut stored = Vec::new();
    for number in 0..60 {
        if number == 30 {
            cluster.kill(2);
        }
        let key = Bytes::from(format!("key{number:02}"));
        let version = writer.put(put(&key)).await.unwrap().into_inner().version;
        let read = reader.get(get(&key)).await.unwrap().into_inner();
        assert_eq!(read, GetResponse { found: true, value: key.clone(), version, ttl_ms: 0 });
        stored.push(Entry { key: key.clone(), value: key, version, ttl_ms: 0 });
    }

    let last = stored.pop().unwrap().key;
    reader.delete(DeleteRequest { key: last.clone(), ..Default::default() }).await.unwrap();
    assert_eq!(writer.get(get(&last)).await.unwrap().into_inner(), GetResponse::default());
    let pages =
        reader.get_range(GetRangeRequest { prefix: "key".into(), ..Default::default() }).await.unwrap();
    assert_eq!(pages.into_inner().map_ok(|page| page.entries).try_concat().await.unwrap(), stored);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_server_checks_every_request_by_itself() {
    let cluster = harness::start(harness::plan(Backend::Embedded).servers(1)).await;
    let (mut kv, key) = (kv(&cluster, 0).await, Bytes::from("k"));
    let version = kv.put(put(&key)).await.unwrap().into_inner().version;

    let refused = [
        (put(&Bytes::new()), Code::InvalidArgument),
        (put(&vec![1; (8 << 10) + 1].into()), Code::InvalidArgument),
        (PutRequest { value: vec![1; (2 << 20) + 1].into(), ..put(&key) }, Code::InvalidArgument),
        (PutRequest { request_id: Some(RequestId::default()), ..put(&key) }, Code::InvalidArgument),
        (PutRequest { namespace: "missing".into(), ..put(&key) }, Code::NotFound),
        (PutRequest { cluster_id: "another".into(), ..put(&key) }, Code::PermissionDenied),
        (
            PutRequest { condition: Some(put_request::Condition::IfAbsent(true)), ..put(&key) },
            Code::FailedPrecondition,
        ),
    ];
    for (request, code) in refused {
        let status = kv.put(request).await.unwrap_err();
        assert!(
            status.code() == code && Failure::from_status(&status).is_some(),
            "wanted {code:?}: {status:?}"
        );
    }
    let delete = |key: &'static str| Mutation { key: key.into(), value: None };
    let scattered = BatchRequest { mutations: vec![delete("k"), delete("other")], ..Default::default() };
    assert_eq!(kv.batch(scattered).await.unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(kv.get(get(&key)).await.unwrap().into_inner().version, version, "a refusal changed the key");

    let conditions = vec![Condition { key: key.clone(), version: Some(version) }];
    kv.batch(BatchRequest { conditions, mutations: vec![delete("k")], ..Default::default() }).await.unwrap();
    assert!(!kv.get(get(&key)).await.unwrap().into_inner().found);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn any_server_adds_counts_reverses_and_takes_many_keys() {
    let cluster =
        harness::start(harness::plan(Backend::Embedded).servers(2).init_args(&["--shards", "4"])).await;
    let (mut kv, large) = (kv(&cluster, 0).await, Bytes::from(vec![1; 2 << 20]));
    let keys: Vec<_> = (0..30).map(|number| Bytes::from(format!("key{number:02}"))).collect();
    let pairs: Vec<_> = keys.iter().map(|key| Pair { key: key.clone(), value: "1".into() }).collect();
    let twice = PutManyRequest { pairs: [&pairs[..], &pairs[..1]].concat(), ..Default::default() };
    assert_eq!(kv.put_many(twice).await.unwrap_err().code(), Code::InvalidArgument);
    let stored =
        kv.put_many(PutManyRequest { pairs, ..Default::default() }).await.unwrap().into_inner().replies;
    assert!(
        stored.len() == 30 && stored.iter().all(|it| matches!(it.outcome, Some(reply::Outcome::Written(_))))
    );

    let add = |key: &Bytes| AddRequest { key: key.clone(), amount: -3, ..Default::default() };
    for key in &keys[..8] {
        assert_eq!(kv.add(add(key)).await.unwrap().into_inner().sum, -2);
    }
    let update = |actions: Vec<Option<change::Action>>| UpdateRequest {
        changes: actions
            .into_iter()
            .map(|action| Change { key: keys[0].clone(), action, ttl_ms: None })
            .collect(),
        ..Default::default()
    };
    let (one, nine) = (Some(change::Action::Add(1)), Some(change::Action::Put("9".into())));
    assert_eq!(kv.update(update(vec![nine.clone(), None])).await.unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(kv.update(update(vec![one.clone(), nine, one])).await.unwrap().into_inner().sums, [-1, 10]);

    for key in &keys[1..3] {
        kv.put(PutRequest { value: large.clone(), ..put(key) }).await.unwrap();
    }
    let refusal = kv.add(add(&keys[1])).await.unwrap_err();
    assert_eq!(
        (refusal.code(), Failure::from_status(&refusal).unwrap().reason()),
        (Code::InvalidArgument, Reason::CannotAdd)
    );

    let some = [&keys[..2], &keys[3..4], &["none".into()]].concat();
    assert_eq!(sizes_of(&mut kv, &some).await, [Ok(Some(2)), Ok(Some(2 << 20)), Ok(Some(2)), Ok(None)]);
    let both = sizes_of(&mut kv, &keys[1..3]).await;
    assert!(both.contains(&Ok(Some(2 << 20))) && both.contains(&Err(Reason::Unavailable)), "{both:?}");

    let (start, end) = (keys[5].clone(), keys[25].clone());
    let range = RangeRequest { start: start.clone(), end: end.clone(), reverse: true, ..Default::default() };
    let pages = kv.read_range(RangeRequest { limit: 2, ..range.clone() }).await.unwrap().into_inner();
    let entries = pages.map_ok(|page| page.entries).try_concat().await.unwrap();
    assert_eq!(Vec::from_iter(entries.into_iter().map(|entry| entry.key)), ["key24", "key23"]);
    assert_eq!(kv.count(range).await.unwrap().into_inner().count, 20);
    let swapped = DeleteRangeRequest { start: end.clone(), end: start.clone(), ..Default::default() };
    for bad in [swapped, DeleteRangeRequest::default()] {
        assert_eq!(kv.delete_range(bad).await.unwrap_err().code(), Code::InvalidArgument);
    }
    let deleted = kv.delete_range(DeleteRangeRequest { start, end, ..Default::default() }).await.unwrap();
    assert_eq!(deleted.into_inner().deleted, 20);
    assert_eq!(kv.count(RangeRequest::default()).await.unwrap().into_inner().count, 10);
}
