//! The commit log, in `TMPDIR`, with puts of 116 B: `cargo bench -p disco-storage --bench log`.

mod timing;

use std::sync::Arc;
use std::time::{Duration, Instant};

use disco_proto::ids::{IncarnationId, ShardId, Version};
use disco_storage::identity::Marker;
use disco_storage::keys;
use disco_storage::log::{CommitLog, DEFAULT_UPLOAD_RATE, Entry, Request, Urgency, Write};
use disco_storage::mount::Mount;
use tempfile::TempDir;
use tokio::sync::mpsc;

use self::timing::{table, time};

const GROUPS: u32 = 500;
const ENTRIES_A_GROUP: usize = 25;
const TARGET_BYTES: u64 = 32 << 20;

fn main() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let operations = ["append", "its share of the write and sync"];
    table("A group's entries", operations, ENTRIES_A_GROUP, |entries| runtime.block_on(measure(entries)));
}

/// The mean times of a group.
async fn measure(entries: usize) -> [Duration; 2] {
    let root = TempDir::new().unwrap();
    let mount = Mount::directory(root.path());
    Marker::new("bench").format(&mount.objects, 1).await.unwrap();
    let (log, first) = CommitLog::create(mount.logs.clone(), IncarnationId(1), TARGET_BYTES).await.unwrap();
    let (log, (sender, mut durable)) = (Arc::new(log), mpsc::unbounded_channel());
    let writer = log.clone();
    let writer = tokio::spawn(async move {
        writer.run(first, DEFAULT_UPLOAD_RATE, |group, _| _ = sender.send(group)).await
    });

    let entry = Entry {
        request: Request { client_high: 1, client_low: 1, sequence: 1, lowest_unfinished: 1, tick: 1 },
        writes: vec![Write { key: keys::stored(1, &[b'k'; 16]), value: Some(vec![b'v'; 100].into()) }],
        ..Entry::default()
    };
    let (mut appending, mut syncing) = (Duration::ZERO, Duration::ZERO);
    for _ in 0..GROUPS {
        let append = |waiter| assert!(log.append(ShardId(0), Version(1), &entry, waiter, Urgency::Now));
        appending += time(|| (0..entries).for_each(append));
        let (start, mut waiting) = (Instant::now(), entries);
        while waiting > 0 {
            waiting -= durable.recv().await.expect("the log has failed").len();
        }
        syncing += start.elapsed();
    }
    writer.abort();
    [appending / GROUPS, syncing / GROUPS]
}
