//! The calls of a mount mean the same on both kinds of store, and on a bucket that misbehaves.

use std::io::ErrorKind;
use std::time::Duration;

use bytes::Bytes;
use disco_storage::Error;
use disco_storage::mount::{Bucket, RequestKind};
use disco_testbed::cluster::Store;
use disco_testbed::s3::{self, Call, Fault, Rule};
use tempfile::TempDir;

use crate::seeded;
use crate::store::{Shared, on_both_stores};

const PART_BYTES: usize = 5 << 20;

on_both_stores!(files_are_written_once_and_read_in_any_part, a_large_file_is_uploaded_piece_by_piece);

async fn files_are_written_once_and_read_in_any_part(store: Store) {
    let root = TempDir::new().unwrap();
    let shared = Shared::new(store, &root).await;
    let objects = &shared.mount.objects;
    objects.put("shards/0/b", "hello".into()).await.unwrap();
    objects.put("shards/0/a", Bytes::new()).await.unwrap();
    let again = objects.put("shards/0/b", "other".into()).await;
    assert!(matches!(again, Err(Error::Mount { source, .. }) if source.kind() == ErrorKind::AlreadyExists));
    for (offset, length, wanted) in
        [(0, 99, "hello"), (1, 2, "el"), (3, 9, "lo"), (5, 1, ""), (9, 1, ""), (1, 0, "")]
    {
        assert_eq!(objects.read("shards/0/b", offset, length).await.unwrap(), wanted, "{length} at {offset}");
    }
    assert_eq!(shared.read("shards/0/a").await, "");
    assert_eq!(
        [objects.size("shards/0/a").await.unwrap(), objects.size("shards/0/b").await.unwrap()],
        [0, 5]
    );
    assert_eq!(objects.list("shards/0").await.unwrap(), ["a", "b"]);
    assert_eq!(objects.list("shards").await.unwrap(), ["0"]);
    assert!(objects.names("shard").await.unwrap().is_empty());
    objects.remove_all(&["shards/0/a", "shards/0/never"].map(String::from)).await.unwrap();
    assert_eq!(objects.list("shards/0").await.unwrap(), ["b"]);
    assert!(objects.size("shards/0/a").await.unwrap_err().is_missing());
    assert!(objects.read("shards/0/a", 0, 1).await.unwrap_err().is_missing());
}

async fn upload(shared: &Shared, path: &str, size: usize, rng: &mut fastrand::Rng) {
    let mut data = vec![0; size];
    rng.fill(&mut data);
    let mut file = shared.mount.objects.upload(path).await.unwrap();
    for piece in data.chunks(rng.usize(100_000..2_000_000)) {
        file.write(Bytes::copy_from_slice(piece)).await.unwrap();
    }
    file.write_and_sync(Bytes::new()).await.unwrap();
    assert!(shared.read(path).await == data, "{path} differs");
}

async fn a_large_file_is_uploaded_piece_by_piece(store: Store) {
    let (root, mut rng) = (TempDir::new().unwrap(), seeded(fastrand::u64(..)));
    let shared = Shared::new(store, &root).await;
    for size in [PART_BYTES, PART_BYTES + 1, 2 * PART_BYTES] {
        upload(&shared, &format!("shards/0/{size}"), size, &mut rng).await;
    }
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn every_kind_of_request_is_repeated_after_a_passing_fault() {
    let (root, mut rng) = (TempDir::new().unwrap(), seeded(fastrand::u64(..)));
    let shared = Shared::new(Store::Bucket, &root).await;
    let (objects, proxy) = (&shared.mount.objects, shared.proxy());
    let faults = [
        Fault::SlowDown,
        Fault::TooManyRequests,
        Fault::InternalError,
        Fault::BadGateway,
        Fault::ExpiredToken,
        Fault::LateError,
        Fault::LostReply,
    ];
    for fault in faults {
        let calls = [Call::Put, Call::Get, Call::List, Call::Delete];
        let injections = calls.map(|call| proxy.inject(Rule::new(fault).on(call).times(2)));
        upload(&shared, "shards/0/a", 100, &mut rng).await;
        assert_eq!(objects.list("shards/0").await.unwrap(), ["a"]);
        objects.remove("shards/0/a").await.unwrap();
        assert_eq!(injections.map(|injection| injection.hits()), [2; 4], "{fault:?}");
    }
    let cut = proxy.inject(Rule::new(Fault::ShortBody).times(1));
    let slow = proxy.inject(Rule::new(Fault::Hang).times(1));
    upload(&shared, "shards/0/b", 100_000, &mut rng).await;
    assert_eq!([cut.hits(), slow.hits()], [1, 1]);
    let counts = shared.mount.requests.as_ref().unwrap();
    assert_eq!(RequestKind::ALL.map(|kind| counts.sent(kind)).iter().sum::<u64>(), proxy.usage().requests());
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn an_upload_in_parts_whose_last_answer_is_lost_succeeds() {
    let root = TempDir::new().unwrap();
    let shared = Shared::new(Store::Bucket, &root).await;
    let mut file = shared.mount.objects.upload("shards/0/a").await.unwrap();
    file.write(vec![7; PART_BYTES + 1].into()).await.unwrap();
    let lost = shared.proxy().inject(Rule::new(Fault::LostReply).on(Call::Put).under("?uploadId").times(1));
    file.write_and_sync(Bytes::new()).await.unwrap();
    assert_eq!((lost.hits(), shared.read("shards/0/a").await.len()), (1, PART_BYTES + 1));
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn a_store_that_is_slow_from_the_first_request_on_is_waited_for() {
    let server = s3::Server::start().await.unwrap();
    let proxy = server.proxy().unwrap();
    proxy.set_latency(Duration::from_millis(2_200));
    let bucket = Bucket::with_variables(server.url("slow").parse().unwrap(), proxy.env()).unwrap();
    assert!(bucket.list("").await.unwrap().is_empty());
}
