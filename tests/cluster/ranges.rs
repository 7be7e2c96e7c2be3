//! Ranges: their edges, their order while shards move, and readers that stall.

use std::collections::BTreeMap;

use disco_client::{Client, Entries, ErrorKind, Mode, NamespaceOptions, Range};
use disco_testbed::proxy::{Fault, Proxy};
use futures::future::{join_all, try_join_all};
use futures::{StreamExt, TryStreamExt};

use crate::harness::{self, Backend};
use crate::sample::{connect, fill, in_every_mode, read_all};

on_both_backends!(a_range_gives_every_key_once_while_servers_come_and_go);

async fn keys_of(
    entries: impl futures::Stream<Item = Result<disco_client::Entry, disco_client::Error>>,
) -> Vec<String> {
    entries.map_ok(|entry| String::from_utf8(entry.key.to_vec()).unwrap()).try_collect().await.unwrap()
}

async fn next_keys(entries: &mut Entries, count: usize) -> Vec<String> {
    keys_of(entries.take(count)).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_range_equals_that_of_a_sorted_map_even_among_0xff_bytes() {
    let mut random = fastrand::Rng::with_seed(harness::seed());
    let mut bytes = |lengths: std::ops::Range<usize>| -> Vec<u8> {
        (0..random.usize(lengths)).map(|_| [0, 0xfe, 0xff, 0xff][random.usize(..4)]).collect()
    };
    let cluster = harness::start(harness::plan(Backend::Embedded)).await;
    let clients = in_every_mode(&connect(&cluster).await).await;
    let model: BTreeMap<_, _> = (0..400).map(|_| (bytes(1..8), bytes(0..3))).collect();
    // All are filled first, so that a range that ran past the end of its namespace would find keys there.
    try_join_all(clients.iter().flat_map(|client| model.iter().map(|(key, value)| client.put(key, value))))
        .await
        .unwrap();

    for client in &clients {
        for round in 0..60 {
            let prefix = if round < 8 { vec![0xff; round] } else { bytes(0..6) };
            let start_after = if round % 3 == 2 {
                [&prefix[..prefix.len().saturating_sub(round % 2)], &bytes(0..3)].concat()
            } else {
                vec![]
            };
            let (limit, keys_only) =
                (if round % 4 == 3 { round / 4 - round / 16 } else { usize::MAX }, round % 5 == 4);
            let range = Range::prefix(&prefix).start_after(&start_after);
            let range = if limit < usize::MAX { range.limit(limit as u64) } else { range };
            let range = if keys_only { range.keys_only() } else { range };

            let expected =
                model.iter().filter(|(key, _)| key.starts_with(&prefix) && **key > start_after).take(limit);
            let expected: Vec<_> = expected
                .map(|(key, value)| (key.clone(), if keys_only { vec![] } else { value.clone() }))
                .collect();
            let read = read_all(client, range.clone()).await;
            let read: Vec<_> = read.iter().map(|entry| (entry.key.to_vec(), entry.value.to_vec())).collect();
            assert_eq!(read, expected, "{range:?} of {client:?}");
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn bounds_directions_counts_and_deletions_equal_those_of_a_sorted_map_on_both_engines() {
    let mut random = fastrand::Rng::with_seed(harness::seed());
    for engine in ["lsm", "leveldb"] {
        let plan =
            harness::plan(Backend::Embedded).servers(2).init_args(&["--engine", engine, "--shards", "6"]);
        let mut cluster = harness::start(plan).await;
        let admin = connect(&cluster).await;
        let delimited =
            admin.create_namespace("delimited", NamespaceOptions::new(Mode::Locality).delimiter([0]));
        let clients = [&in_every_mode(&admin).await[..], &[delimited.await.unwrap()]].concat();
        let mut model = BTreeMap::new();
        for round in 0..40 {
            let (limit, reverse, has_end) = (random.u64(..40), random.bool(), random.bool());
            let mut bytes = |least| -> Vec<u8> {
                (0..random.usize(least..6)).map(|_| [0, 0xfe, 0xff][random.usize(..3)]).collect()
            };
            let written: BTreeMap<_, _> = (0..30).map(|_| (bytes(1), bytes(0))).collect();
            let mut prefix = bytes(0);
            prefix.truncate(round % 5);
            let mut bounds =
                [0, 1].map(|least| [&prefix[..prefix.len().min(round % 7)], &bytes(least)].concat());
            bounds.sort();
            let ([start, end], mut range) = (bounds, Range::prefix(&prefix));
            range = if has_end { range.start(&start).end(&end) } else { range.start(&start) };
            let covers =
                |key: &Vec<u8>| key.starts_with(&prefix) && *key >= start && (!has_end || *key < end);
            model.extend(written.clone());
            let mut expected: Vec<_> = model.clone().into_iter().filter(|(key, _)| covers(key)).collect();
            let is_inside = |bound: &[u8]| bound.is_empty() || bound.starts_with(&prefix);
            let ends_inside =
                is_inside(&end) || disco_proto::after_prefix(&prefix).is_some_and(|it| it == end);
            let may_delete = is_inside(&start)
                && (!has_end || ends_inside)
                && (has_end || !prefix.is_empty() || !start.is_empty());
            let (count, deletes) = (expected.len() as u64, round % 3 == 1 && may_delete);
            let mut page = range.clone();
            if reverse {
                expected.reverse();
                page = page.reverse();
            }
            if limit < 10 {
                expected.truncate(limit as usize);
                page = page.limit(limit);
            }
            for client in &clients {
                client.put_many(&written).await.unwrap().into_iter().for_each(|put| _ = put.unwrap());
                let read = read_all(client, page.clone()).await;
                let read: Vec<_> =
                    read.iter().map(|entry| (entry.key.to_vec(), entry.value.to_vec())).collect();
                assert_eq!(read, expected, "{page:?} of {client:?}");
                assert_eq!(
                    client.count(page.clone()).await.unwrap(),
                    expected.len() as u64,
                    "{page:?} of {client:?}"
                );
                if deletes {
                    assert_eq!(
                        client.delete_range(range.clone()).await.unwrap(),
                        count,
                        "{range:?} of {client:?}"
                    );
                } else if !may_delete {
                    let refusal = client.delete_range(range.clone()).await.unwrap_err();
                    assert_eq!(refusal.kind(), ErrorKind::Invalid, "{range:?}");
                }
            }
            model.retain(|key, _| !deletes || !covers(key));
            // From here on the keys are in tables too.
            if round == 20 {
                assert!(cluster.terminate(0).await.unwrap().success());
                cluster.start(0).unwrap();
            }
        }
        for client in &clients {
            assert_eq!(client.delete_range(Range::all()).await.unwrap(), model.len() as u64);
            assert_eq!(read_all(client, Range::all()).await, []);
        }
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_deletion_of_many_pieces_counts_each_key_once_through_a_failover() {
    let plan = harness::plan(Backend::Embedded)
        .servers(2)
        .faulty()
        .init_args(&["--shards", "2", "--lease", "600ms"]);
    let mut cluster = harness::start(plan).await;
    let client = connect(&cluster).await.with_timeout(disco_testbed::wait::MAX_WAIT);
    let keys = fill(&client, "key", 7_000, 10).await;
    for bad in [
        Range::prefix(""),
        Range::prefix("key").limit(5),
        Range::all().start("z").end("a"),
        Range::all().end(""),
    ] {
        assert_eq!(client.delete_range(bad.clone()).await.unwrap_err().kind(), ErrorKind::Invalid, "{bad:?}");
    }
    assert_eq!(client.count(Range::all()).await.unwrap(), 7_000);

    // Its first piece is durable, and never answered.
    crate::counters::die_after_the_next_sync(&cluster, 0).await;
    assert_eq!(
        client.delete_range(Range::prefix("key").start(&keys[10]).end(&keys[6_990])).await.unwrap(),
        6_980
    );
    assert!(!cluster.exit_of(0).await.unwrap().success());
    assert_eq!(keys_of(client.get_range(Range::all())).await, [&keys[..10], &keys[6_990..]].concat());
}

async fn a_range_gives_every_key_once_while_servers_come_and_go(backend: Backend) {
    let mut cluster = harness::start(harness::plan(backend)).await;
    let client = connect(&cluster).await;
    // Far more than any buffer holds, so that each fault finds the range unfinished.
    let keys = fill(&client, "key", 6_000, 4_000).await;
    let mut whole = client.get_range(Range::prefix("key"));
    let mut limited = client.get_range(Range::prefix("").start_after(&keys[99]).limit(5_000));
    let (mut reversed, mut from_reversed) =
        (client.get_range(Range::prefix("key").end(&keys[5_900]).reverse()), vec![]);
    let (mut from_whole, mut from_limited, mut from_pages) = (vec![], vec![], Vec::<String>::new());

    for step in 0..5 {
        from_whole.extend(next_keys(&mut whole, 900).await);
        from_limited.extend(next_keys(&mut limited, 900).await);
        from_reversed.extend(next_keys(&mut reversed, 900).await);
        match step {
            0 => drop(cluster.join().unwrap()),
            1 => cluster.kill(0),
            2 => assert!(cluster.terminate(1).await.unwrap().success()),
            3 => cluster.start(0).unwrap(),
            _ => cluster.freeze(2).unwrap(),
        }
        for _ in 0..12 {
            let page = Range::prefix("key").start_after(from_pages.last().map_or("", |key| key)).limit(100);
            from_pages.extend(keys_of(client.get_range(page.keys_only())).await);
        }
    }
    from_whole.extend(keys_of(whole).await);
    from_limited.extend(keys_of(limited).await);
    from_reversed.extend(keys_of(reversed).await);
    assert!(from_reversed.iter().eq(keys[..5_900].iter().rev()));
    assert!(from_whole == keys && from_limited == keys[100..5_100] && from_pages == keys);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_snapshot_that_breaks_off_goes_on_only_if_it_is_still_one() {
    let mut cluster = harness::start(harness::plan(Backend::Embedded).servers(0)).await;
    let server = cluster.add_server().unwrap();
    let proxy = Proxy::start(cluster.address(server).parse().unwrap()).await.unwrap();
    cluster.start_with(server, &["--advertise", &proxy.address().to_string()]).unwrap();
    cluster.settled().await;
    let [_, client, _] = in_every_mode(&Client::connect(&proxy.address().to_string()).await.unwrap()).await;
    let keys = fill(&client, "snap", 2_000, 4_000).await;
    let break_off = async || {
        let mut entries = client.get_range(Range::prefix("snap"));
        assert_eq!(next_keys(&mut entries, 10).await, keys[..10]);
        proxy.inject(Fault::Cut);
        proxy.heal();
        entries
    };

    // A change to a key that has not been delivered is part of the new snapshot.
    let entries = break_off().await;
    client.delete(&keys[1_999]).await.unwrap();
    assert!(keys_of(entries).await == keys[10..1_999]);

    let entries = break_off().await;
    client.put(&keys[0], "changed").await.unwrap();
    assert_eq!(entries.try_collect::<Vec<_>>().await.unwrap_err().kind(), ErrorKind::RangeChanged);
}

#[cfg(target_os = "linux")]
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn stalled_readers_hold_little_memory_and_block_nobody() {
    const READERS: usize = 100;
    const KEYS: usize = 4_000;
    const VALUE_BYTES: usize = 8_000;
    let cluster = harness::start(harness::plan(Backend::Embedded).serve_args(&["--memory", "32MiB"])).await;
    let client = connect(&cluster).await;
    let keys = fill(&client, "key", KEYS, VALUE_BYTES).await;
    let resident_bytes = || -> usize {
        let of = |server| {
            let status =
                std::fs::read_to_string(format!("/proc/{}/status", cluster.pid(server).unwrap())).unwrap();
            let kib = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
            kib.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
        };
        cluster.running().into_iter().map(of).sum()
    };
    let before = resident_bytes();

    let stall = async || {
        let mut entries = client.with_timeout(disco_testbed::wait::MAX_WAIT).get_range(Range::prefix(""));
        assert_eq!(next_keys(&mut entries, 1).await, keys[..1]);
        entries
    };
    let mut readers = join_all((0..READERS).map(|_| stall())).await;

    fill(&client, "other", 500, 10).await;
    assert_eq!(keys_of(client.get_range(Range::prefix("other").reverse().limit(1))).await, ["other000499"]);
    assert!(keys_of(client.get_range(Range::prefix("key"))).await == keys);
    // Servers that buffered the ranges would have grown by all of `unread`.
    let (grown, unread) = (resident_bytes().saturating_sub(before), READERS * KEYS * VALUE_BYTES);
    println!("the servers grew by {} MiB, with {} MiB unread", grown >> 20, unread >> 20);
    assert!(grown < unread / 5);
    assert!(next_keys(&mut readers[0], KEYS - 1).await == keys[1..]);
}
