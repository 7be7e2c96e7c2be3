//! What only a log in a bucket can meet: groups that are late, lost or brought back.

use std::time::Duration;

use bytes::Bytes;
use disco_proto::ids::{ShardId, Version};
use disco_storage::log::group::{self, Flaw, Header, Place};
use disco_storage::log::{Frame, Urgency};
use disco_storage::{Error, layout};
use disco_testbed::cluster::Store;
use disco_testbed::s3::{Call, Fault, Rule};
use tokio::time::Instant;

use crate::log::{Running, at, random_entry};
use crate::seeded;

const SMALL_SEGMENTS: u64 = 16 << 10;
const LARGE_SEGMENTS: u64 = 32 << 20;

#[test]
fn a_group_reads_back_only_whole_and_in_its_place() {
    let mut rng = seeded(fastrand::u64(..));
    for _ in 0..20 {
        let (mut data, entries) = (vec![0; group::HEADER_BYTES], rng.usize(..4));
        (0..entries).for_each(|_| Frame::put(&mut data, ShardId(1), Version(1), &random_entry(&mut rng)));
        let durable = Place { segment: rng.u32(..), number: rng.u32(..) };
        let header = Header { continues: rng.bool(), durable, floor: rng.u32(..) };
        group::seal(&mut data, at(3), 1, header);
        let parse = |data: &[u8], segment, number| {
            group::parse(Bytes::copy_from_slice(data), at(segment), number)
                .map(|it| (it.header, it.frames.len()))
        };
        assert_eq!(parse(&data, 3, 1), Ok((header, entries)));
        assert_eq!(group::parse_copy(data.clone().into(), at(3)).is_ok(), header.continues);
        for wrong in [parse(&data, 3, 2), parse(&data, 4, 1), parse(&[&data[..], &[0]].concat(), 3, 1)] {
            assert_eq!(wrong, Err(Flaw::Damaged));
        }
        for byte in 0..data.len() {
            let mut flipped = data.clone();
            flipped[byte] ^= 1 << rng.u8(..8);
            assert_eq!(
                [parse(&flipped, 3, 1), parse(&data[..byte], 3, 1)],
                [Err(Flaw::Damaged), Err(Flaw::Damaged)]
            );
        }
    }
}

async fn until(mut holds: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !holds().await {
        assert!(Instant::now() < deadline, "it did not happen");
        tokio::task::yield_now().await;
    }
}

async fn exists(running: &Running, path: &str) -> bool {
    running.shared.mount.objects.size(path).await.is_ok()
}

/// Each entry in a group of its own.
async fn append_one_by_one(running: &mut Running, entries: usize) {
    for _ in 0..entries {
        running.append(Urgency::Now);
        running.await_all().await;
    }
}

fn assert_damaged<T>(result: Result<T, Error>, path: &str) {
    assert!(
        matches!(&result, Err(Error::Damaged { file, .. }) if file.ends_with(path)),
        "{path}: {:?}",
        result.err()
    );
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn groups_behind_a_late_one_are_neither_acknowledged_nor_replayed() {
    let mut running = Running::empty(Store::Bucket, 1, LARGE_SEGMENTS, 1_000).await;
    append_one_by_one(&mut running, 1).await;
    let held = running.shared.proxy().inject(Rule::new(Fault::Hang).on(Call::Put).under(".log/0002"));
    running.append(Urgency::Now);
    until(async || held.hits() > 0).await;
    for number in 3..=5 {
        running.append(Urgency::Now);
        until(async || exists(&running, &layout::group(at(0), number)).await).await;
    }
    assert!(!running.has_news());
    assert_eq!(running.read_from(0).await.unwrap(), running.written[..1]);
    held.end();
    running.await_all().await;
    assert_eq!(running.read_from(0).await.unwrap(), running.written);
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn a_lost_or_changed_group_is_never_taken_for_the_end_of_the_log() {
    let running = Running::filled(Store::Bucket, 2, SMALL_SEGMENTS).await;
    let (shared, objects) = (&running.shared, &running.shared.mount.objects);
    objects.remove(&layout::segment_copy(at(3))).await.unwrap();
    let groups = objects.list(&layout::segment(at(3))).await.unwrap().len() as u32;
    for number in 0..groups {
        let path = layout::group(at(3), number);
        let good = shared.read(&path).await;
        shared.flip_bit(&path, -1).await;
        assert_damaged(running.read_from(3).await, &path);
        objects.remove(&path).await.unwrap();
        assert_damaged(
            running.read_from(3).await,
            &if number == 0 { layout::segment(at(3)) } else { path.clone() },
        );
        shared.replace(&path, good).await;
    }
    assert_eq!(running.read_from(0).await.unwrap(), running.written);
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn a_closed_segment_is_read_from_its_copy_or_else_from_its_groups() {
    let mut running = Running::empty(Store::Bucket, 3, LARGE_SEGMENTS, 1_000).await;
    append_one_by_one(&mut running, 130).await;
    let copy = layout::segment_copy(at(0));
    until(async || exists(&running, &copy).await).await;
    let gets_to_read = async || {
        let before = running.shared.proxy().usage();
        assert_eq!(running.read_from(0).await.unwrap(), running.written);
        running.shared.proxy().usage().gets - before.gets
    };
    assert!(gets_to_read().await < 20);
    running.shared.flip_bit(&copy, 500).await;
    assert!(gets_to_read().await > 130);
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn what_a_late_upload_brings_back_below_the_floor_is_no_part_of_the_log() {
    let mut running = Running::filled(Store::Bucket, 4, SMALL_SEGMENTS).await;
    let paths = [0, 1].map(|number| layout::group(at(1), number));
    let late = [running.shared.read(&paths[0]).await, running.shared.read(&paths[1]).await];
    running.trim_to(3).await;
    for (path, data) in paths.iter().zip(late) {
        running.shared.replace(path, data).await;
    }
    assert_eq!(running.shared.mount.logs.list().await.unwrap()[..2], [at(3), at(4)]);
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn the_log_outlasts_a_store_that_fails_in_every_passing_way() {
    let seed = fastrand::u64(..);
    let mut running = Running::empty(Store::Bucket, seed, 4 * SMALL_SEGMENTS, 1_000).await;
    let faults = [Fault::SlowDown, Fault::Conflict, Fault::LostReply, Fault::LateError, Fault::LateWrite];
    let inject = |(fault, seed)| running.shared.proxy().inject(Rule::new(fault).share(0.1).seed(seed));
    let injections: Vec<_> = faults.into_iter().zip(seed / 2..).map(inject).collect();
    running.fill().await;
    while injections.iter().any(|injection| injection.hits() == 0) {
        append_one_by_one(&mut running, 1).await;
    }
    running.shared.proxy().inject(Rule::new(Fault::UnorderedPages(3)).seed(seed));
    assert_eq!(running.read_from(0).await.unwrap(), running.written);
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn the_log_uploads_no_faster_than_its_rate() {
    let mut running = Running::empty(Store::Bucket, 5, LARGE_SEGMENTS, 10).await;
    let first = Instant::now();
    append_one_by_one(&mut running, 11).await;
    assert!(first.elapsed() >= Duration::from_secs(1));
}
