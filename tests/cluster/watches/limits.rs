//! Readers that fall behind, and too many of them.

use disco_client::{ErrorKind, NamespaceOptions};
use disco_proto::v1::EventKind;
use disco_testbed::wait;

use super::plan;
use crate::events::{Events, Via, on_prefix};
use crate::harness;
use crate::sample::connect;
use crate::sealed::{seal, unseal};
use crate::survivors::HOUR;

/// Together they are more than a server, a connection and a client hold for a watch.
const PUTS: u64 = 100;
const VALUE_BYTES: usize = 128 << 10;

/// Reads the puts in their order, and returns how many came before any reset.
async fn puts_in_a_row(events: &mut Events) -> u64 {
    for round in 0..PUTS {
        let event = events.next().await.unwrap();
        if event.kind() == EventKind::Reset {
            return round;
        }
        assert_eq!(unseal("key", &event.value, VALUE_BYTES), round);
    }
    PUTS
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_reader_that_stalls_holds_up_no_writer_and_is_reset_unless_there_is_history() {
    let cluster = harness::start(plan(1).serve_args(&["--memory", "16MiB"])).await;
    let (client, address) = (connect(&cluster).await, cluster.address(0));
    let kept = client.create_namespace("kept", NamespaceOptions::default().history(HOUR)).await.unwrap();
    let mut stalled = Vec::new();
    for via in [Via::Client(&client), Via::Server(&address)] {
        stalled.push((via.ready(on_prefix("default", "")).await, via.ready(on_prefix("kept", "")).await));
    }
    for value in (0..PUTS).map(|round| seal("key", round, VALUE_BYTES)) {
        tokio::try_join!(client.put("key", &value), kept.put("key", &value)).unwrap();
    }

    for (without_history, with_history) in &mut stalled {
        assert_eq!(puts_in_a_row(with_history).await, PUTS);
        assert!(puts_in_a_row(without_history).await < PUTS, "all of it was kept in memory");
        // On a slow machine, it may have been reset while the puts went on.
        while let event = without_history.next().await.unwrap()
            && (event.kind() != EventKind::Put || unseal("key", &event.value, VALUE_BYTES) < PUTS - 1)
        {
        }
        if without_history.cursor().is_none() {
            without_history.expect(&["ready"]).await;
        }
    }
    client.put("key", "next").await.unwrap();
    for (without_history, _) in &mut stalled {
        without_history.expect(&["put key=next"]).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_server_at_its_limit_refuses_new_watches_and_serves_the_old() {
    let cluster = harness::start(plan(1).serve_args(&["--max-watches", "2"])).await;
    let (client, address) = (connect(&cluster).await, cluster.address(0));
    let (vias, all) = ([Via::Client(&client), Via::Server(&address)], || on_prefix("default", ""));
    let mut open = [vias[0].ready(all()).await, vias[1].ready(all()).await];
    for via in vias {
        // A watch does not count while it is between two polls.
        let refusal = async || via.try_watch(all()).await.err().ok_or("it is let in".to_owned());
        let refusal = wait::until("a refusal", refusal).await.unwrap();
        assert!(refusal.kind() == ErrorKind::Unavailable && refusal.to_string().contains("--max-watches"));
    }
    client.put("key", "value").await.unwrap();
    for events in &mut open {
        events.expect(&["put key=value"]).await;
    }
    drop(open);
    let mut again = Vec::new();
    for via in vias {
        let let_in = async || via.try_watch(all()).await.map_err(|error| error.to_string());
        again.push(wait::until("a free place", let_in).await.unwrap());
    }
}
