//! Watches follow their shards. Writers count up, so a change that is missed, repeated or out of order shows at once.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Duration;

use disco_client::{Batch, Client, Mode, NamespaceOptions};
use disco_proto::v1::{Event, EventKind, WatchRequest};
use disco_testbed::wait::{self, MAX_WAIT};
use futures::future::join_all;

use super::plan;
use crate::events::{Via, describe, from_cursor, on_prefix};
use crate::harness;
use crate::sample::connect;
use crate::survivors::HOUR;

const NAMESPACE: &str = "counted";
const WRITERS: usize = 12;

#[derive(Default)]
struct Writers {
    counts: [AtomicI64; WRITERS],
    stop: AtomicBool,
}

impl Writers {
    /// Adds to `NN/a` and `NN/b` in one batch, and in the end puts their sum in `NN/end`.
    async fn write(&self, client: &Client, writer: usize) {
        let key = |name| format!("{writer:02}/{name}");
        while !self.stop.load(Relaxed) {
            client.apply(Batch::new().add(key("a"), 1).add(key("b"), 1)).await.unwrap();
            self.counts[writer].fetch_add(1, Relaxed);
            // It only sets the pace.
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        client.put(key("end"), self.counts[writer].load(Relaxed).to_string()).await.unwrap();
    }

    async fn wait_for_progress(&self) {
        let counts = || self.counts.each_ref().map(|count| count.load(Relaxed));
        let before = counts();
        let has_moved = async || {
            let now = counts();
            now.iter()
                .zip(before)
                .all(|(now, before)| *now > before + 3)
                .then_some(())
                .ok_or(format!("{now:?}"))
        };
        wait::until("every writer to go on", has_moved).await.unwrap();
    }
}

fn parse(event: &Event) -> (&str, &str, i64) {
    assert_eq!(event.kind(), EventKind::Put, "{}", describe(event));
    let (writer, name) = str::from_utf8(&event.key).unwrap().split_once('/').unwrap();
    (writer, name, str::from_utf8(&event.value).unwrap().parse().unwrap())
}

/// Reads to the writers' ends. With `reopens`, it does so by one watch after another, each from the last one's cursor.
async fn follow(via: Via<'_>, request: WatchRequest, reopens: bool) {
    let (mut events, mut counts) = (via.try_watch(request).await.unwrap(), BTreeMap::new());
    while let event = events.next().await.unwrap()
        && event.kind() != EventKind::Ready
    {
        let (writer, _, count) = parse(&event);
        assert_eq!(*counts.entry(writer.to_owned()).or_insert(count), count, "the snapshot has half a batch");
    }
    let (mut ended, mut since_opened) = (0, 0);
    while ended < WRITERS {
        let event = events.next().await.unwrap();
        let (writer, name, count) = parse(&event);
        let last = counts.insert(writer.to_owned(), count).unwrap_or(0);
        if name == "end" {
            assert_eq!(count, last, "{via:?} has missed the last changes of {writer}");
            ended += 1;
            continue;
        }
        assert_eq!((name, count), ("a", last + 1), "of {writer}, by {via:?}");
        assert_eq!(events.cursor(), None, "a cursor points into a batch");
        let second = events.next().await.unwrap();
        assert_eq!((parse(&second), second.version), ((writer, "b", count), event.version));
        since_opened += 1;
        if let Some(cursor) = events.cursor().filter(|_| reopens && since_opened > 50) {
            (events, since_opened) = (via.ready(from_cursor(NAMESPACE, &cursor)).await, 0);
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_change_is_missed_or_repeated_through_a_kill_a_freeze_and_a_drain() {
    let mut cluster = harness::start(plan(3).init_args(&["--lease", "600ms"])).await;
    let options = NamespaceOptions::new(Mode::Locality).prefix_len(2).history(HOUR);
    let admin = connect(&cluster).await.with_timeout(MAX_WAIT);
    let client = admin.create_namespace(NAMESPACE, options).await.unwrap();
    let (gateway, writers) = (cluster.address(0), Writers::default());
    admin.drain(&gateway).await.unwrap();
    let vias = [Via::Client(&client), Via::Server(&gateway)];
    let start = vias[0].ready(on_prefix(NAMESPACE, "")).await.cursor().unwrap();

    let faults = async {
        writers.wait_for_progress().await;
        writers.wait_for_progress().await;
        cluster.kill(1);
        writers.wait_for_progress().await;
        cluster.start(1).unwrap();
        cluster.settled().await;
        cluster.freeze(2).unwrap();
        writers.wait_for_progress().await;
        cluster.thaw(2).unwrap();
        cluster.settled().await;
        admin.drain(&cluster.address(1)).await.unwrap();
        writers.wait_for_progress().await;
        writers.stop.store(true, Relaxed);
    };
    let from_the_start =
        |reopens| join_all(vias.map(|via| follow(via, from_cursor(NAMESPACE, &start), reopens)));
    let from_a_snapshot = async {
        writers.wait_for_progress().await;
        let snapshot = || WatchRequest { initial: true, ..on_prefix(NAMESPACE, "") };
        join_all(vias.map(|via| follow(via, snapshot(), false))).await;
    };
    let writing = join_all((0..WRITERS).map(|writer| writers.write(&client, writer)));
    tokio::join!(faults, writing, from_the_start(false), from_the_start(true), from_a_snapshot);
}
