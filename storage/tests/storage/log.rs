use std::future::poll_fn;
use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;

use bytes::Bytes;
use disco_proto::ids::{IncarnationId, LogPosition, ShardId, Version};
use disco_storage::Error;
use disco_storage::history::History;
use disco_storage::log::segment::{self, End, GROUP_HEADER_BYTES, HEADER_BYTES};
use disco_storage::log::{CommitLog, Entry, Frame, Hold, LogReader, Request, Unmet, Urgency, Write};
use disco_storage::revisions::{Head, Meta, Revised, RevisedKey};
use disco_storage::transactions::{Attempt, Logged};
use disco_testbed::cluster::Store;
use tempfile::TempDir;
use tokio::sync::mpsc;

use crate::store::{Shared, on_both_stores};
use crate::{flip_bit, random_bytes, seeded};

const LOG: IncarnationId = IncarnationId(7);

pub fn at(segment: u32) -> LogPosition {
    LogPosition { log: LOG, segment }
}

pub fn random_entry(rng: &mut fastrand::Rng) -> Entry {
    let write = |rng: &mut fastrand::Rng| Write {
        key: random_bytes(rng, 5..12),
        value: rng.bool().then(|| random_bytes(rng, 0..40)),
    };
    Entry {
        request: Request { client_high: rng.u64(..), sequence: rng.u64(..), ..Request::default() },
        writes: (0..rng.usize(..3)).map(|_| write(rng)).collect(),
        unmet: (rng.u8(..) < 40).then(|| Unmet {
            condition: rng.u32(..9),
            version: rng.u64(..),
            cause: rng.i32(0..3),
        }),
        results: (0..rng.usize(..3)).map(|_| rng.i64(..)).collect(),
        time: rng.u64(..3),
        deadlines: (0..rng.usize(..3)).map(|_| rng.u64(..)).collect(),
        renews: rng.bool().then(|| rng.u64(..)),
        by_owner: rng.bool(),
        transaction: rng.bool().then(|| {
            Box::new(Logged {
                resolves: Some(Attempt { number: rng.u64(..), ..Attempt::default() }),
                ..Logged::default()
            })
        }),
        history: rng.bool().then(|| History {
            namespace_id: rng.u32(..),
            phase: 1,
            whole_after: rng.u64(..),
        }),
        revised: rng.bool().then(|| {
            let key =
                RevisedKey { meta: Meta { lease: rng.i64(..), ..Meta::default() }, previous: rng.i64(..) };
            Box::new(Revised { head: Head::first(rng.u32(..)), keys: vec![key] })
        }),
    }
}

/// A segment of five groups, with the offset at which each ends and the number of entries up to there.
fn random_segment(rng: &mut fastrand::Rng) -> (Vec<u8>, Vec<(usize, usize)>) {
    let (mut data, mut ends, mut entries) = (segment::header(at(0)).to_vec(), vec![(HEADER_BYTES, 0)], 0);
    for _ in 0..5 {
        let mut group = vec![0; GROUP_HEADER_BYTES];
        for _ in 0..rng.usize(..3) {
            entries += 1;
            Frame::put(&mut group, ShardId(1), Version(entries as u64), &random_entry(rng));
        }
        segment::seal_group(&mut group, at(0), data.len(), false);
        data.extend(group);
        ends.push((data.len(), entries));
    }
    (data, ends)
}

#[test]
fn a_segment_cut_anywhere_keeps_exactly_its_whole_groups() {
    for seed in 0..20 {
        let (data, ends) = random_segment(&mut seeded(seed));
        for length in HEADER_BYTES..=data.len() {
            let parsed = segment::parse(&Bytes::copy_from_slice(&data[..length]), at(0));
            let whole = ends.iter().rfind(|(end, _)| *end <= length).unwrap();
            assert_eq!((parsed.end, parsed.sound_bytes, parsed.frames.len()), (End::Open, whole.0, whole.1));
        }
    }
}

#[test]
fn a_flipped_bit_is_damage_unless_it_is_in_the_last_group() {
    for seed in 0..20 {
        let mut rng = seeded(seed);
        let (data, ends) = random_segment(&mut rng);
        let padding = vec![segment::PADDING; [0, rng.usize(..2_000)][seed as usize % 2]];
        let (last_group, entries_before) = ends[ends.len() - 2];
        for byte in 0..data.len() {
            let mut flipped = [&data[..], &padding].concat();
            flipped[byte] ^= 1 << rng.u8(..8);
            let parsed = segment::parse(&flipped.into(), at(0));
            if byte < last_group {
                assert_eq!(parsed.end, End::Damaged, "byte {byte}");
            } else {
                assert_eq!((parsed.end, parsed.frames.len()), (End::Open, entries_before), "byte {byte}");
            }
        }
        assert_eq!(segment::parse(&data.into(), at(1)).end, End::Damaged, "it is bound to its name");
    }
}

#[test]
fn a_padded_segment_torn_anywhere_keeps_its_whole_groups() {
    for seed in 0..20 {
        let (data, ends) = random_segment(&mut seeded(seed));
        for length in HEADER_BYTES..=data.len() {
            let mut padded = segment::padded_header(at(0), 4 << 10).to_vec();
            padded[..length].copy_from_slice(&data[..length]);
            let whole = ends.iter().rfind(|(end, _)| padded[..*end] == data[..*end]).unwrap();
            let parsed = segment::parse(&padded.into(), at(0));
            assert_eq!((parsed.end, parsed.sound_bytes, parsed.frames.len()), (End::Open, whole.0, whole.1));
        }
    }
}

#[test]
fn zeros_in_place_of_several_groups_are_damage() {
    for seed in 0..20 {
        let (mut data, ends) = random_segment(&mut seeded(seed));
        let groups = ends.windows(2).take(ends.len() - 2);
        let Some(body) =
            groups.map(|pair| pair[0].0 + GROUP_HEADER_BYTES..pair[1].0).find(|body| !body.is_empty())
        else {
            continue;
        };
        data[body.start..].fill(0);
        for padding in [0, 1_000] {
            let padded = [data.clone(), vec![segment::PADDING; padding]].concat();
            assert_eq!(segment::parse(&padded.into(), at(0)).end, End::Damaged, "seed {seed}");
        }
    }
}

pub struct Running {
    root: TempDir,
    pub shared: Shared,
    pub log: Arc<CommitLog<u64>>,
    pub hold: Hold,
    pub written: Vec<Entry>,
    durable: mpsc::UnboundedReceiver<Vec<u64>>,
    acknowledged: u64,
    rng: fastrand::Rng,
}

impl Running {
    async fn start(seed: u64) -> Self {
        Self::filled(Store::Mount, seed, 16 << 10).await
    }

    pub async fn empty(store: Store, seed: u64, target_bytes: u64, upload_rate: u32) -> Self {
        let root = TempDir::new().unwrap();
        let shared = Shared::new(store, &root).await;
        let (log, first) = CommitLog::create(shared.mount.logs.clone(), LOG, target_bytes).await.unwrap();
        let (log, (sender, durable)) = (Arc::new(log), mpsc::unbounded_channel());
        let (hold, writer) = (log.hold(), log.clone());
        tokio::spawn(
            async move { writer.run(first, upload_rate, |group, _| drop(sender.send(group))).await },
        );
        Self { root, shared, log, hold, written: Vec::new(), durable, acknowledged: 0, rng: seeded(seed) }
    }

    pub async fn filled(store: Store, seed: u64, target_bytes: u64) -> Self {
        let mut running = Self::empty(store, seed, target_bytes, 1_000).await;
        running.fill().await;
        running
    }

    /// Writes until the log is in its fifth segment.
    pub async fn fill(&mut self) {
        while self.log.position().segment < 4 || self.log.bytes_since(4) == 0 {
            for _ in 0..self.rng.usize(1..8) {
                let urgency = if self.rng.u8(..) < 200 { Urgency::Now } else { Urgency::Soon };
                self.append(urgency);
            }
            self.await_all().await;
        }
    }

    pub fn append(&mut self, urgency: Urgency) {
        let (entry, number) = (random_entry(&mut self.rng), self.written.len() as u64);
        assert!(self.log.append(ShardId(0), Version(number), &entry, number, urgency));
        self.written.push(entry);
    }

    pub async fn await_all(&mut self) {
        while self.acknowledged < self.written.len() as u64 {
            for waiter in self.durable.recv().await.expect("the log has failed") {
                assert_eq!(waiter, self.acknowledged, "waiters come back in order");
                self.acknowledged += 1;
            }
        }
    }

    pub fn has_news(&self) -> bool {
        !self.durable.is_empty()
    }

    pub async fn trim_to(&mut self, segment: u32) {
        self.hold.advance(segment);
        while self.log.untrimmed_bytes() > self.log.bytes_since(segment) {
            tokio::task::yield_now().await;
        }
    }

    pub async fn read_from(&self, segment: u32) -> Result<Vec<Entry>, Error> {
        let (mut reader, mut entries) =
            (LogReader::new(self.shared.mount.logs.clone(), at(segment)), Vec::new());
        while let Some((_, frames)) = reader.next().await? {
            entries.extend(frames.iter().map(|frame| frame.entry().unwrap()));
        }
        Ok(entries)
    }

    fn file(&self, segment: u32) -> PathBuf {
        self.shared.mount.logs.locate(at(segment))
    }

    async fn assert_damaged(&self, segment: u32) {
        match self.read_from(0).await {
            Err(Error::Damaged { file, .. }) => assert_eq!(file, self.file(segment)),
            other => panic!("segment {segment} should be damaged: {:?}", other.map(|entries| entries.len())),
        }
    }
}

on_both_stores!(what_was_acknowledged_reads_back_across_segments, the_log_is_trimmed_up_to_its_oldest_hold);

async fn what_was_acknowledged_reads_back_across_segments(store: Store) {
    for seed in 0..if store == Store::Mount { 5 } else { 2 } {
        let running = Running::filled(store, seed, 16 << 10).await;
        assert_eq!(running.read_from(0).await.unwrap(), running.written);
    }
}

#[tokio::test]
async fn damage_to_a_full_segment_is_never_taken_for_the_end_of_the_log() {
    let running = Running::start(1).await;
    let good = std::fs::read(running.file(3)).unwrap();
    flip_bit(&running.file(3), good.len() - 1);
    running.assert_damaged(3).await;
    std::fs::write(running.file(3), &good[..HEADER_BYTES]).unwrap();
    running.assert_damaged(3).await;
    std::fs::remove_file(running.file(3)).unwrap();
    running.assert_damaged(3).await;
}

#[tokio::test]
async fn a_segment_that_is_mended_at_any_step_of_a_read_gives_an_error_or_every_entry() {
    let running = Running::start(4).await;
    let (file, spare) = (running.file(1), running.root.path().join("spare"));
    let good = std::fs::read(&file).unwrap();
    let (whole, mut flipped) = (running.read_from(1).await.unwrap(), good.clone());
    flipped[HEADER_BYTES] ^= 1;
    for bad in [&flipped[..], &good[..HEADER_BYTES], &[]] {
        for steps in 0..20 {
            std::fs::write(&file, bad).unwrap();
            std::fs::write(&spare, &good).unwrap();
            let (mut read, mut polls) = (pin!(running.read_from(1)), 0);
            let mended_meanwhile = poll_fn(|context| {
                if polls == steps {
                    std::fs::rename(&spare, &file).unwrap();
                }
                polls += 1;
                read.as_mut().poll(context)
            });
            match mended_meanwhile.await {
                Ok(entries) => assert!(entries == whole, "{} of {} entries", entries.len(), whole.len()),
                Err(error) => assert!(matches!(error, Error::Damaged { .. }), "{error}"),
            }
        }
    }
}

#[tokio::test]
async fn a_busy_log_pads_its_segments_and_still_shows_damage() {
    let running = Running::filled(Store::Mount, 3, 512 << 10).await;
    assert_eq!(running.file(4).metadata().unwrap().len(), 32 << 10);
    assert_eq!(running.read_from(0).await.unwrap(), running.written);
    std::fs::write(running.file(3), segment::padded_header(at(3), 32 << 10)).unwrap();
    running.assert_damaged(3).await;
}

async fn the_log_is_trimmed_up_to_its_oldest_hold(store: Store) {
    let mut running = Running::filled(store, 2, 16 << 10).await;
    let kept = running.read_from(2).await.unwrap();
    running.trim_to(2).await;
    assert_eq!(running.shared.mount.objects.list("logs").await.unwrap()[0], "0000000000000007-00000002.log");
    assert_eq!(running.read_from(2).await.unwrap(), kept);
    assert!(running.read_from(1).await.unwrap_err().is_missing());
}
