//! Large revisions, large answers and long keys.

use disco_adapters::etcd_rpc::*;
use disco_etcd::limits::{MAX_MESSAGE_BYTES, MAX_REVISION_KEYS};
use disco_etcd::messages::request_op::Request;
use disco_etcd::messages::*;
use disco_proto::limits::MAX_KEY_BYTES;
use disco_proto::v1::EventKind;
use prost::Message;
use tonic::Code;

use super::caller::*;
use super::{NAMESPACE, owner_and_caller, plan, start};
use crate::events::{Via, on_prefix};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn one_revision_deletes_as_many_keys_as_its_limit_says() {
    let (mut cluster, native) = start(plan().servers(2).serve_args(&["--memory", "1GiB"])).await;
    let (owner, caller) = owner_and_caller(&cluster).await;
    let key = |number: usize| format!("a-key-of-some-length/{number:06}");
    let numbers = Vec::from_iter(0..=MAX_REVISION_KEYS);
    for part in numbers.chunks(60 * 60) {
        let nested = |few: &[usize]| {
            Request::RequestTxn(all_of(few.iter().map(|&it| Request::RequestPut(put(key(it), "")))))
        };
        caller.done(TXN, all_of(part.chunks(60).map(nested))).await;
    }
    let delete = |first| DeleteRangeRequest { key: key(first).into(), range_end: EVERY_KEY, prev_kv: false };
    let (code, text) = caller.call::<DeleteRangeResponse>(DELETE_RANGE, delete(0)).await.unwrap_err();
    assert!(code == Code::InvalidArgument && text.contains(&MAX_REVISION_KEYS.to_string()), "{text}");

    let mut ours = Via::Client(&native).ready(on_prefix(NAMESPACE, "")).await;
    let mut watch = caller.watch(WatchCreateRequest { fragment: true, ..every_event(0) }).await;
    assert!(watch.next().await.created);
    let deleted: DeleteRangeResponse = caller.call(DELETE_RANGE, delete(1)).await.unwrap();
    let (revision, mut fragments) = (deleted.header.unwrap().revision, vec![watch.next().await]);
    while fragments[fragments.len() - 1].fragment {
        fragments.push(watch.next().await);
    }
    assert!(fragments.len() > 1 && fragments.iter().all(|it| it.encoded_len() <= MAX_MESSAGE_BYTES));
    let events = fragments.iter().flat_map(|it| &it.events).map(|event| describe(event.kv.as_ref().unwrap()));
    assert!(events.eq((1..=MAX_REVISION_KEYS).map(|number| format!("{}=@{revision}", key(number)))));
    // No message of DISCO's own protocol could hold it.
    assert_eq!(ours.next().await.unwrap().kind(), EventKind::Reset);

    cluster.kill(owner);
    let counts = [revision - 1, revision]
        .map(|revision| caller.range(RangeRequest { revision, count_only: true, ..everything() }));
    let counts = futures::future::try_join_all(counts).await.unwrap();
    assert_eq!((counts[0].count as usize, counts[1].count), (MAX_REVISION_KEYS + 1, 1));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_count_that_goes_on_from_an_earlier_one_is_exact() {
    let (cluster, _) = start(plan().servers(2)).await;
    let ((_, caller), mut rng) =
        (owner_and_caller(&cluster).await, fastrand::Rng::with_seed(crate::harness::seed()));
    let bounds = RangeRequest { key: vec![10].into(), range_end: vec![50].into(), ..Default::default() };
    let mut revisions =
        vec![caller.done(TXN, all_of((1..60).map(|key| Request::RequestPut(put([key], ""))))).await];
    for _ in 0..150 {
        let key = rng.u8(1..60);
        let delete =
            DeleteRangeRequest { key: vec![key].into(), range_end: vec![key + 2].into(), prev_kv: false };
        let write = if rng.u8(..4) == 0 {
            Request::RequestDeleteRange(delete)
        } else {
            Request::RequestPut(put([key], ""))
        };
        let latest = caller.done(TXN, all_of([write])).await;
        revisions.push(latest);
        if rng.u8(..10) == 0 && latest > revisions[0] {
            caller.compact(latest).await;
            revisions = vec![latest];
        }
        if rng.bool() {
            let whole = RangeRequest { revision: *rng.choice(&revisions).unwrap(), ..bounds.clone() };
            let page = caller.range(RangeRequest { limit: 1, count_only: rng.bool(), ..whole.clone() }).await;
            assert_eq!(page.unwrap().count as usize, caller.range(whole).await.unwrap().kvs.len());
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn large_values_reach_every_watch_and_no_txn_copies_more_than_a_revision_holds() {
    let (cluster, _) = start(plan().servers(2).serve_args(&["--memory", "1GiB"])).await;
    let (_, caller) = owner_and_caller(&cluster).await;
    let putting = async {
        for key in 1..=34 {
            caller.done(PUT, put([key], vec![key; 1_000_000])).await;
        }
    };
    let watching = (0..3).map(async |_| {
        let (mut watch, mut seen) = (caller.watch(every_event(2)).await, Vec::new());
        while seen.len() < 34 {
            let events = watch.next().await.events.into_iter();
            seen.extend(events.filter_map(|event| event.kv).map(|kv| (kv.key[0], kv.value.len())));
        }
        assert!(seen.into_iter().eq((1..=34).map(|key| (key, 1_000_000))));
    });
    tokio::join!(putting, futures::future::join_all(watching));
    let copies = |last: u8| {
        all_of((1..=last).map(|key| Request::RequestPut(PutRequest { ignore_value: true, ..put([key], "") })))
    };
    let (code, text) = caller.call::<TxnResponse>(TXN, copies(34)).await.unwrap_err();
    assert!(code == Code::InvalidArgument && text.contains("32 MiB"), "{text}");
    assert_eq!(caller.done(TXN, copies(33)).await, 36);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn writes_whose_answers_outgrow_the_memory_are_each_done_once_and_answered() {
    let (cluster, _) = start(plan().servers(2).serve_args(&["--memory", "64MiB"])).await;
    let (_, caller) = owner_and_caller(&cluster).await;
    for key in 1..=7 {
        caller.done(PUT, put([key], vec![key; 1_000_000])).await;
    }
    let writes = (0..6).map(async |_| {
        let txn = all_of([Request::RequestPut(put("z", "")), Request::RequestRange(everything())]);
        let answer: TxnResponse = caller.call(TXN, txn).await.unwrap();
        assert!(answer.encoded_len() > 7_000_000);
        answer.header.unwrap().revision
    });
    let mut revisions = futures::future::join_all(writes).await;
    revisions.sort();
    assert_eq!(revisions, Vec::from_iter(9..15));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_large_answer_comes_whole_or_in_short_pages_and_a_long_key_outlasts_its_owner() {
    let (mut cluster, _) = start(plan().servers(2).serve_args(&["--memory", "64MiB"])).await;
    let (owner, caller) = owner_and_caller(&cluster).await;
    for key in 1..=12 {
        caller.done(PUT, put([key], vec![key; 1_000_000])).await;
    }
    let first_six = caller.range(RangeRequest { range_end: vec![7].into(), ..everything() }).await.unwrap();
    assert!(
        first_six.kvs.iter().map(|kv| (kv.key[0], kv.value.len())).eq((1..7).map(|key| (key, 1_000_000)))
    );
    let (code, text) = caller.range(everything()).await.unwrap_err();
    assert!(code == Code::ResourceExhausted && text.contains("--memory"), "{text}");
    let page = caller.range(RangeRequest { limit: 100, ..everything() }).await.unwrap();
    assert_eq!((page.kvs.len(), page.more, page.count), (8, true, 12));
    let rest = caller
        .range(RangeRequest { key: vec![8, 0].into(), limit: 100, revision: 13, ..everything() })
        .await
        .unwrap();
    assert_eq!((rest.kvs.len(), rest.more, rest.count), (4, false, 4));
    assert_eq!(caller.range(RangeRequest { keys_only: true, ..everything() }).await.unwrap().kvs.len(), 12);
    // What cannot be answered is not done.
    let all = DeleteRangeRequest { key: EVERY_KEY, range_end: EVERY_KEY, prev_kv: true };
    assert_eq!(
        caller.call::<DeleteRangeResponse>(DELETE_RANGE, all).await.unwrap_err().0,
        Code::ResourceExhausted
    );

    let zeros = vec![0; MAX_KEY_BYTES];
    let too_long = caller.call::<PutResponse>(PUT, put([&zeros[..], b"!"].concat(), "")).await.unwrap_err();
    assert!(too_long.1.contains(&MAX_KEY_BYTES.to_string()), "{too_long:?}");
    caller.done(GRANT, LeaseGrantRequest { id: 1, ttl: 600 }).await;
    assert_eq!(caller.done(PUT, PutRequest { lease: 1, ..put(&zeros, "first") }).await, 14);
    caller.done(PUT, put(&zeros, "second")).await;
    cluster.kill(owner);
    let past =
        caller.range(RangeRequest { key: zeros.into(), revision: 14, ..Default::default() }).await.unwrap();
    assert_eq!(past.kvs[0].value, "first");
}
