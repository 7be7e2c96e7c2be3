//! What the client sends and reports when attempts are refused, lost or left unanswered (I5, I11).

mod scripted;

use std::time::Duration;

use disco_client::{Client, Error, ErrorKind, NamespaceOptions, Range, Trace, Version};
use disco_proto::v1::{Failure, GetResponse, Mode, Namespace, Reason, reply::Outcome};
use futures::{FutureExt, TryStreamExt};
use tokio::task::JoinHandle;

use crate::scripted::{Attempt, Script};

const SHORT: Duration = Duration::from_millis(500);

fn put(client: &Client) -> JoinHandle<Result<Version, Error>> {
    let client = client.clone();
    tokio::spawn(async move { client.put("k", "v").await })
}

/// Treats every further attempt alike, until the call ends.
async fn error_of<T>(
    script: &mut Script,
    mut call: JoinHandle<Result<T, Error>>,
    treat: impl Fn(Attempt),
) -> ErrorKind {
    loop {
        tokio::select! {
            attempt = script.attempt() => treat(attempt),
            ended = &mut call => return ended.unwrap().err().unwrap().kind(),
        }
    }
}

#[tokio::test]
async fn a_write_keeps_its_request_id_through_every_kind_of_retry() {
    let mut script = Script::start().await;
    let write = put(&script.client);
    let mut attempt = script.attempt().await;
    let id = attempt.request_id();
    script.set_tick(9);
    let faults: [fn(Attempt); 3] =
        [|it| it.refuse(Reason::Unavailable), |it| it.refuse(Reason::Unknown), Attempt::break_stream];
    for fault in faults {
        fault(attempt);
        attempt = script.attempt().await;
        assert_eq!(attempt.request_id(), id);
    }
    attempt.answer(Outcome::Written(7));
    assert_eq!(write.await.unwrap().unwrap(), Version::from(7));
}

#[tokio::test]
async fn a_refusal_is_certain_unless_an_earlier_attempt_was_lost() {
    let refusals = [
        (Reason::Unavailable, ErrorKind::Unavailable),
        (Reason::Forgotten, ErrorKind::Unavailable),
        (Reason::NoSpace, ErrorKind::NoSpace),
        (Reason::Damaged, ErrorKind::Damaged),
        (Reason::Unauthenticated, ErrorKind::Unauthenticated),
        (Reason::Forbidden, ErrorKind::Forbidden),
        (Reason::ConditionFailed, ErrorKind::ConditionFailed),
    ];
    for (reason, kind) in refusals {
        let mut script = Script::start().await;
        let client = script.client.with_timeout(SHORT);
        // An attempt that is in flight at the deadline is honestly unknown, so look for a call with none.
        let mut outcome = ErrorKind::Unknown;
        for _ in 0..20 {
            if outcome == ErrorKind::Unknown {
                outcome = error_of(&mut script, put(&client), |attempt| attempt.refuse(reason)).await;
            }
        }
        assert_eq!(outcome, kind);

        let mut script = Script::start().await;
        let write = put(&script.client.with_timeout(SHORT * 2));
        script.attempt().await.break_stream();
        let expected = if reason == Reason::ConditionFailed { kind } else { ErrorKind::Unknown };
        assert_eq!(
            error_of(&mut script, write, |attempt| attempt.refuse(reason)).await,
            expected,
            "{reason:?}"
        );
    }
}

#[tokio::test]
async fn only_a_write_that_no_server_can_have_applied_gets_a_newer_tick() {
    let mut script = Script::start().await;
    let write = put(&script.client);
    let first = script.attempt().await;
    script.set_tick(30);
    first.refuse(Reason::Forgotten);
    let second = script.attempt().await;
    assert_eq!(second.request_id().unwrap().tick, 30);
    script.set_tick(60);
    second.refuse(Reason::Unknown);
    let forget = |attempt: Attempt| {
        assert_eq!(attempt.request_id().unwrap().tick, 30);
        attempt.refuse(Reason::Forgotten);
    };
    assert_eq!(error_of(&mut script, write, forget).await, ErrorKind::Unknown);
}

#[tokio::test]
async fn an_add_that_the_owner_refused_is_certain_even_after_a_lost_attempt() {
    let mut script = Script::start().await;
    let client = script.client.clone();
    let add = tokio::spawn(async move { client.add("k", 1).await });
    script.attempt().await.break_stream();
    assert_eq!(
        error_of(&mut script, add, |attempt| attempt.refuse(Reason::CannotAdd)).await,
        ErrorKind::Invalid
    );
}

#[tokio::test]
async fn a_server_that_lacks_an_rpc_is_named_as_old() {
    let refusal = Script::start().await.client.upgrade().await.unwrap_err();
    assert!(
        refusal.kind() == ErrorKind::Invalid && refusal.to_string().contains("older version"),
        "{refusal}"
    );
}

#[tokio::test]
async fn a_stranger_at_the_address_of_a_server_makes_it_unavailable() {
    let error = Script::start().await.client.with_timeout(SHORT).status().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
}

/// Without its end, the checker must allow that it removed any later value.
#[tokio::test]
async fn an_abandoned_deletion_of_a_range_is_recorded_with_its_end() {
    let (mut script, file) = (Script::start().await, tempfile::NamedTempFile::new().unwrap());
    let trace = Trace::create(&file).unwrap();
    let client =
        Client::builder().endpoints([script.address()]).trace(trace.clone()).connect().await.unwrap();
    let arrived = tokio::select! {
        ended = client.delete_range(Range::all()) => panic!("{ended:?}"),
        now = script.attempt().map(|_| Trace::now()) => now,
    };
    trace.flush().await.unwrap();
    let text = std::fs::read_to_string(&file).unwrap();
    let line = text.lines().find(|line| line.contains("deleterange")).unwrap();
    let record: serde_json::Value = serde_json::from_str(line).unwrap();
    assert!(record["status"] == "unknown" && record["end"].as_u64() >= Some(arrived), "{record}");
}

#[tokio::test]
async fn the_tick_of_another_cluster_is_ignored() {
    let mut script = Script::start().await;
    let first = put(&script.client);
    script
        .attempt()
        .await
        .answer_at(1_000, Outcome::Failure(Failure::new(Reason::WrongCluster, "a stranger")));
    script.attempt().await.answer_at(3, Outcome::Written(1));
    first.await.unwrap().unwrap();
    put(&script.client);
    assert_eq!(script.attempt().await.request_id().unwrap().tick, 3);
}

#[tokio::test]
async fn with_no_answer_a_write_is_unknown_and_a_read_is_unavailable() {
    let mut script = Script::start().await;
    let client = script.client.with_timeout(SHORT * 2);
    assert_eq!(error_of(&mut script, put(&client), drop).await, ErrorKind::Unknown);
    let read = tokio::spawn(async move { client.get("k").await });
    assert_eq!(error_of(&mut script, read, drop).await, ErrorKind::Unavailable);
}

#[tokio::test]
async fn a_silent_owner_is_tried_once_through_another_server_and_then_its_successor() {
    let mut script = Script::start().await;
    let write = put(&script.client);
    let (direct, relayed) = (script.attempt().await, script.attempt().await);
    assert_eq!((direct.server, relayed.server), (0, 1));
    assert_eq!(direct.request_id(), relayed.request_id());
    assert!(tokio::time::timeout(SHORT * 2, script.attempt()).await.is_err(), "a third attempt went out");
    script.change_map(|map| map.shards[0].server = map.servers[1].clone());
    let moved = script.attempt().await;
    assert_eq!((moved.server, moved.request_id()), (1, direct.request_id()));
    moved.answer(Outcome::Written(1));
    write.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_slow_owner_that_answers_others_gets_no_second_attempt() {
    let mut script = Script::start().await;
    let write = put(&script.client);
    let slow = script.attempt().await;
    let start = std::time::Instant::now();
    while start.elapsed() < SHORT * 2 {
        let client = script.client.clone();
        let read = tokio::spawn(async move { client.get("other").await });
        let attempt = script.attempt().await;
        assert_eq!((attempt.server, attempt.request_id()), (0, None));
        attempt.answer(Outcome::Read(GetResponse::default()));
        read.await.unwrap().unwrap();
    }
    slow.answer(Outcome::Written(1));
    write.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_lost_write_is_not_repeated_in_a_new_namespace_of_the_same_name() {
    let mut script = Script::start().await;
    let write = put(&script.client);
    script.attempt().await.refuse(Reason::Unknown);
    let second = script.attempt().await;
    script.change_map(|map| map.namespaces[0].id = 2);
    second.refuse(Reason::NoNamespace);
    assert_eq!(
        error_of(&mut script, write, |attempt| attempt.answer(Outcome::Written(1))).await,
        ErrorKind::Unknown
    );
}

#[tokio::test]
async fn changes_to_namespaces_tell_not_done_from_unknown_too() {
    let script = Script::start().await;
    let client = script.client.with_timeout(SHORT);
    let broken = client.create_namespace("new", NamespaceOptions::default()).await;
    assert_eq!(broken.unwrap_err().kind(), ErrorKind::Unknown);
    for _ in 0..20 {
        if client.drop_namespace("default").await.unwrap_err().kind() == ErrorKind::Unavailable {
            return;
        }
    }
    panic!("a drop whose every attempt was refused was always called unknown");
}

#[tokio::test]
async fn a_short_snapshot_that_breaks_off_before_its_end_is_read_anew() {
    let script = Script::start().await;
    let by_first_byte = Namespace {
        name: "near".into(),
        id: 2,
        mode: Mode::Locality.into(),
        prefix_len: 1,
        ..Default::default()
    };
    script.change_map(|map| map.namespaces.push(by_first_byte));
    let entries = script.client.with_namespace("near").get_range(Range::prefix("k"));
    let versions: Vec<u64> = entries.map_ok(|entry| u64::from(entry.version)).try_collect().await.unwrap();
    assert_eq!(versions, [2]);
}
