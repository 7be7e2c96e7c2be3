//! History: the changes that a namespace stores for watches.

use std::time::Duration;

use disco_client::{Client, ErrorKind, NamespaceOptions};
use disco_proto::limits::MAX_KEPT_DAYS;
use disco_testbed::wait;

use super::plan;
use crate::events::{Via, from_cursor, on_prefix};
use crate::harness;
use crate::sample::{assert_invalid, connect};
use crate::survivors::HOUR;

const NAMESPACES: [&str; 4] = ["created", "set", "off", "aged"];

async fn until_empty(admin: &Client, namespace: &str) {
    let is_empty = async || {
        let stats = admin.namespace_stats(namespace).await.unwrap();
        (stats.history_bytes == 0).then_some(()).ok_or(format!("{stats:?}"))
    };
    wait::until("the history to be trimmed", is_empty).await.unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_cursor_outlasts_a_restart_if_history_reaches_back_to_it() {
    let mut cluster = harness::start(plan(1)).await;
    let (admin, address) = (connect(&cluster).await, cluster.address(0));
    let cursor_of = async |name| Via::Client(&admin).ready(on_prefix(name, "")).await.cursor().unwrap();
    for name in NAMESPACES {
        let history = if name == "set" { Duration::ZERO } else { HOUR };
        let _ = admin.create_namespace(name, NamespaceOptions::default().history(history)).await.unwrap();
    }
    let before_it_was_set = cursor_of("set").await;
    admin.with_namespace("set").put("key", "0").await.unwrap();
    admin.set_history("set", HOUR).await.unwrap();
    let too_long = Duration::from_hours(24 * MAX_KEPT_DAYS + 1);
    assert_invalid(admin.set_history("set", too_long).await, "3650 days");
    assert_eq!(admin.set_history("absent", HOUR).await.unwrap_err().kind(), ErrorKind::NoNamespace);

    let mut cursors = Vec::new();
    for name in NAMESPACES {
        cursors.push(cursor_of(name).await);
        let client = admin.with_namespace(name);
        client.put("key", [b'1'; 1_000]).await.unwrap();
        client.put("key", "2").await.unwrap();
        let stats = admin.namespace_stats(name).await.unwrap();
        assert_eq!((stats.keys, stats.bytes, stats.history), (1, 4, HOUR));
        assert!((1_000..2_000).contains(&stats.history_bytes), "{stats:?}");
    }
    admin.set_history("off", Duration::ZERO).await.unwrap();
    admin.set_history("aged", Duration::from_millis(200)).await.unwrap();
    until_empty(&admin, "off").await;
    until_empty(&admin, "aged").await;
    // That must not make it seem whole again.
    admin.set_history("off", HOUR).await.unwrap();

    // Memory has no change after this.
    assert!(cluster.terminate(0).await.unwrap().success());
    cluster.start(0).unwrap();
    cluster.settled().await;
    let first = format!("put key={}", "1".repeat(1_000));
    let (whole, reset) = (["ready", &first, "put key=2"], ["reset", "put key=2", "ready"]);
    let cases = NAMESPACES.into_iter().zip(&cursors).zip([whole, whole, reset, reset]);
    for ((name, cursor), expected) in cases.chain([(("set", &before_it_was_set), reset)]) {
        for via in [Via::Client(&admin), Via::Server(&address)] {
            println!("{name}, by {via:?}");
            via.try_watch(from_cursor(name, cursor)).await.unwrap().expect(&expected).await;
        }
    }
}
