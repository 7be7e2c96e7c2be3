//! What a watch covers, where it begins, and how it ends.

use std::time::Duration;

use disco_client::{Batch, Client, Condition, ErrorKind, NamespaceOptions, Range};
use disco_proto::v1::{EventKind, WatchRequest};
use disco_testbed::wait::MAX_WAIT;
use futures::future::join_all;
use tokio::time::timeout;

use super::plan;
use crate::events::{Via, describe, from_cursor, on_prefix};
use crate::harness;
use crate::sample::{assert_invalid, connect, in_every_mode};
use crate::survivors::{Brief, HOUR, assert_is_left_of};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_watch_gives_the_changes_of_its_keys_from_now_a_snapshot_or_a_cursor() {
    let cluster = harness::start(plan(2)).await;
    let (admin, address) = (connect(&cluster).await, cluster.address(0));
    let clients = in_every_mode(&admin).await;
    for via in [Via::Client(&admin), Via::Server(&address)] {
        // At once, so that each has the same keys changing in other namespaces.
        let in_one_mode = async |(client, namespace): (&Client, _)| {
            each_watch_sees_its_own_keys(via, client, namespace).await;
            client.delete_range(Range::all()).await.unwrap();
        };
        join_all(clients.iter().zip(["default", "locality", "write"]).map(in_one_mode)).await;
        a_cursor_is_good_for_one_namespace_until_that_is_dropped(via, &admin).await;
    }
    let both = WatchRequest { initial: true, ..from_cursor("default", "any") };
    assert_invalid(Via::Server(&address).try_watch(both).await, "not both");
}

async fn each_watch_sees_its_own_keys(via: Via<'_>, client: &Client, namespace: &str) {
    for key in ["conf/b", "conf/a", "cone"] {
        client.put_if(key, "old", Condition::Absent).await.unwrap();
    }
    let mut key = via.ready(WatchRequest { exact: true, ..on_prefix(namespace, "conf/a") }).await;
    let (mut prefix, mut all) =
        (via.ready(on_prefix(namespace, "conf/")).await, via.ready(on_prefix(namespace, "")).await);
    let mut initial =
        via.try_watch(WatchRequest { initial: true, ..on_prefix(namespace, "conf/") }).await.unwrap();
    initial.expect(&["put conf/a=old", "put conf/b=old"]).await;
    assert_eq!(initial.cursor(), None);
    initial.expect(&["ready"]).await;

    // Shards have no order among them, so each change is awaited before the next is made.
    client.put("cong", "1").await.unwrap();
    all.expect(&["put cong=1"]).await;
    let version = client.put_with_ttl("conf/ab", "2", HOUR).await.unwrap();
    for events in [&mut prefix, &mut initial, &mut all] {
        let event = events.next().await.unwrap();
        assert_eq!((describe(&event), event.version), ("put conf/ab=2".into(), version.into()));
        assert_is_left_of(Some(Duration::from_millis(event.ttl_ms)), HOUR);
    }
    let cursor = all.cursor().unwrap();

    // A renewal and a failed condition make no event.
    client.put_with_ttl("conf/a", "3", HOUR).await.unwrap();
    client.renew("conf/a", 2 * HOUR).await.unwrap();
    client.put_if("conf/a", "refused", Condition::Absent).await.unwrap_err();
    client.add("conf/a", 1).await.unwrap();
    client.delete("conf/a").await.unwrap();
    client.batch(Batch::new().put("conf/a", "5")).await.unwrap();
    client.delete_range(Range::prefix("conf/a").end("conf/aa")).await.unwrap();
    Brief::put(client, "conf/a", 1).await;
    let mut resumed = via.ready(from_cursor(namespace, &cursor)).await;
    for events in [&mut key, &mut prefix, &mut initial, &mut all, &mut resumed] {
        events
            .expect(&["put conf/a=3", "put conf/a=4", "delete conf/a", "put conf/a=5", "delete conf/a"])
            .await;
        events.expect(&["put conf/a=brief", "expire conf/a"]).await;
    }

    // The cursor of a watch that is told nothing moves on all the same.
    let before = key.cursor();
    client.delete_range(Range::prefix("conf/").start("conf/aa")).await.unwrap();
    client.put_if("conf/a", "refused", Condition::Version(version)).await.unwrap_err();
    let moved = async {
        while key.cursor() == before {
            assert_eq!(key.next_or_mark().await.unwrap().kind(), EventKind::Progress);
        }
    };
    timeout(MAX_WAIT, moved).await.expect("the cursor stands still");
}

async fn a_cursor_is_good_for_one_namespace_until_that_is_dropped(via: Via<'_>, admin: &Client) {
    let create = async || admin.create_namespace("passing", NamespaceOptions::default()).await.unwrap();
    let _ = create().await;
    let mut events = via.ready(on_prefix("passing", "")).await;
    let cursor = events.cursor().unwrap();
    let of_one_key =
        via.ready(WatchRequest { exact: true, ..on_prefix("passing", "k") }).await.cursor().unwrap();
    let changed =
        format!("{}{}{}", &cursor[..9], if &cursor[9..10] == "A" { "B" } else { "A" }, &cursor[10..]);
    for (namespace, cursor, cause) in [
        ("passing", &cursor[..cursor.len() - 1], "cursor is damaged"),
        ("passing", &changed, "cursor is damaged"),
        ("passing", "no cursor", "cursor is damaged"),
        ("passing", &of_one_key, "other keys"),
        ("default", &cursor, "another namespace"),
    ] {
        assert_invalid(via.try_watch(from_cursor(namespace, cursor)).await, cause);
    }

    admin.drop_namespace("passing").await.unwrap();
    let refusal = via.try_watch(on_prefix("passing", "")).await.err().unwrap();
    create().await.put("k", "of the next").await.unwrap();
    assert_eq!([refusal.kind(), events.next().await.unwrap_err().kind()], [ErrorKind::NoNamespace; 2]);
    assert_invalid(via.try_watch(from_cursor("passing", &cursor)).await, "an earlier one with this name");
    admin.drop_namespace("passing").await.unwrap();
}
