//! Which shards and keys this server's calls go to, from a sample of them.
//!
//! Each second begins by noting every call. Whenever it has noted [`SAMPLES_A_STEP`] more, it halves the share that it
//! notes and doubles their weight. So a quiet server counts exactly, and a million calls cost about 3,000 samples.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use disco_proto::ids::ShardId;
use disco_proto::v1::call::Operation;
use disco_proto::v1::{Load, Transaction};
use parking_lot::Mutex;

use super::Window;

const SAMPLES_A_STEP: u32 = 256;
/// For each second. A key that has more than one in this many of the server's calls is sure to be among them.
const KEYS_TRACKED: usize = 64;
/// Of one batch.
const KEYS_NOTED: usize = 16;
/// A key that was sampled less often may just have been lucky.
const CONVINCING_SAMPLES: u64 = 4;

#[derive(Default)]
pub struct Traffic {
    /// A sample's weight less one. The weight is a power of two, so this is a mask.
    skipped: AtomicU64,
    window: Mutex<Window<Second>>,
}

/// The loads of the last seconds.
pub struct Loads {
    pub shards: BTreeMap<ShardId, Load>,
    /// With their namespaces' ids.
    pub keys: Vec<(u32, Vec<u8>, Load)>,
}

#[derive(Default)]
struct Second {
    samples: u32,
    shards: BTreeMap<ShardId, Tally>,
    keys: Vec<TrackedKey>,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    reads: u64,
    writes: u64,
    samples: u64,
}

/// A counter of the Space-Saving algorithm (Metwally, Agrawal and El Abbadi, 2005).
#[derive(Default)]
struct TrackedKey {
    hash: u64,
    namespace_id: u32,
    key: Vec<u8>,
    /// Its calls, and those of the keys that had this counter before. The lowest gives way to a new key.
    rank: u64,
    /// Its own calls since it has had the counter.
    tally: Tally,
}

impl Traffic {
    /// Counts a call that the shard has carried out. Unless it is sampled, nothing shared is written.
    #[inline]
    pub fn count(&self, shard: ShardId, namespace_id: u32, operation: &Operation) {
        let Some(weight) = self.draw() else { return };
        match operation {
            Operation::Get(key) => self.note(shard, namespace_id, [key], Tally::of(weight, false)),
            Operation::Write(write) => {
                let keys = write.mutations.iter().map(|write| &write.key);
                self.note(shard, namespace_id, keys, Tally::of(weight, true))
            }
            Operation::Update(update) => {
                let keys = update.changes.iter().map(|change| &change.key);
                self.note(shard, namespace_id, keys, Tally::of(weight, true))
            }
            Operation::Renewal(renewal) => {
                self.note(shard, namespace_id, [&renewal.key], Tally::of(weight, true))
            }
            // A peek's keys are counted one by one, a transaction's parts and etcd's commands too, and ranges and watches not at all.
            Operation::Peek(_)
            | Operation::Transaction(_)
            | Operation::Internal(_)
            | Operation::Etcd(_)
            | Operation::ShardVersion(_)
            | Operation::DeletePiece(_)
            | Operation::Poll(_) => {}
        }
    }

    /// The same for one key of a peek.
    #[inline]
    pub fn count_read(&self, shard: ShardId, namespace_id: u32, key: &[u8]) {
        self.count_keys(shard, namespace_id, Some(key), false);
    }

    #[inline]
    pub fn count_keys(
        &self,
        shard: ShardId,
        namespace_id: u32,
        key: Option<impl AsRef<[u8]>>,
        is_write: bool,
    ) {
        if let Some(weight) = self.draw() {
            self.note(shard, namespace_id, key, Tally::of(weight, is_write));
        }
    }

    /// The same for what a transaction asks of one shard.
    pub fn count_part(&self, shard: ShardId, namespace_id: u32, part: &Transaction) {
        let Some(weight) = self.draw() else { return };
        if part.changes.is_empty() {
            let keys = part.reads.iter().chain(part.conditions.iter().map(|condition| &condition.key));
            self.note(shard, namespace_id, keys, Tally::of(weight, false))
        } else {
            self.note(
                shard,
                namespace_id,
                part.changes.iter().map(|change| &change.key),
                Tally::of(weight, true),
            )
        }
    }

    /// The weight of this call, if it is sampled. Chance decides, since every Nth call could always be the same key.
    #[inline]
    fn draw(&self) -> Option<u64> {
        thread_local!(static SEED: Cell<u64> = const { Cell::new(0) });
        let (mut rng, skipped) = (fastrand::Rng::with_seed(SEED.get()), self.skipped.load(Relaxed));
        let is_sampled = rng.u64(..) & skipped == 0;
        SEED.set(rng.get_seed());
        is_sampled.then_some(skipped + 1)
    }

    #[cold]
    fn note(
        &self,
        shard: ShardId,
        namespace_id: u32,
        keys: impl IntoIterator<Item = impl AsRef<[u8]>>,
        sample: Tally,
    ) {
        let mut window = self.window.lock();
        let second = window.current();
        second.samples += 1;
        second.shards.entry(shard).or_default().add(sample);
        for key in keys.into_iter().take(KEYS_NOTED) {
            second.note_key(namespace_id, key.as_ref(), sample);
        }
        self.skipped.store(second.skipped(), Relaxed);
    }

    /// Call it a few times a second. Otherwise a server whose load has just fallen could wait long for its next sample.
    pub fn advance(&self) {
        self.skipped.store(self.window.lock().current().skipped(), Relaxed);
    }

    pub fn shard_loads(&self) -> BTreeMap<ShardId, Load> {
        let (mut window, mut shards) = (self.window.lock(), BTreeMap::<_, Load>::new());
        let (seconds, length) = window.all();
        for (&shard, tally) in seconds.flat_map(|second| &second.shards) {
            shards.entry(shard).or_default().add(tally.over(length));
        }
        shards
    }

    /// Names only keys of the namespaces that `is_named` accepts.
    pub fn loads(&self, is_named: impl Fn(u32) -> bool) -> Loads {
        let (shards, mut keys) = (self.shard_loads(), BTreeMap::<_, Tally>::new());
        let mut window = self.window.lock();
        let (seconds, length) = window.all();
        for tracked in seconds.flat_map(|second| &second.keys).filter(|it| is_named(it.namespace_id)) {
            keys.entry((tracked.namespace_id, &tracked.key)).or_default().add(tracked.tally);
        }
        let keys = keys.into_iter().filter(|(_, tally)| tally.is_convincing());
        Loads { shards, keys: keys.map(|((id, key), tally)| (id, key.clone(), tally.over(length))).collect() }
    }
}

impl Second {
    fn skipped(&self) -> u64 {
        (1 << (self.samples / SAMPLES_A_STEP).min(32)) - 1
    }

    fn note_key(&mut self, namespace_id: u32, key: &[u8], sample: Tally) {
        let hash = disco_proto::token(namespace_id, key);
        let is_it = |it: &TrackedKey| it.hash == hash && it.namespace_id == namespace_id && it.key == key;
        let index = self.keys.iter().position(is_it).unwrap_or_else(|| {
            if self.keys.len() < KEYS_TRACKED {
                self.keys.push(TrackedKey::default());
            }
            let lowest = (0..self.keys.len()).min_by_key(|&index| self.keys[index].rank).unwrap_or(0);
            let taken = &mut self.keys[lowest];
            (taken.hash, taken.namespace_id, taken.tally) = (hash, namespace_id, Tally::default());
            key.clone_into(&mut taken.key);
            lowest
        });
        self.keys[index].rank += sample.reads + sample.writes;
        self.keys[index].tally.add(sample);
    }
}

impl Tally {
    fn of(weight: u64, is_write: bool) -> Self {
        let (reads, writes) = if is_write { (0, weight) } else { (weight, 0) };
        Self { reads, writes, samples: 1 }
    }

    fn add(&mut self, other: Self) {
        self.reads += other.reads;
        self.writes += other.writes;
        self.samples += other.samples;
    }

    fn is_convincing(self) -> bool {
        self.samples >= CONVINCING_SAMPLES || self.samples == self.reads + self.writes
    }

    fn over(self, seconds: f64) -> Load {
        Load {
            reads_per_second: self.reads as f64 / seconds,
            writes_per_second: self.writes as f64 / seconds,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use disco_proto::timing::LOAD_WINDOW;
    use tokio::time::advance;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn hot_keys_stand_out_of_a_crowd_at_a_bounded_cost_and_are_then_forgotten() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let (traffic, mut rng) = (Traffic::default(), fastrand::Rng::with_seed(seed));
        for _ in 0..5 {
            for call in 0..80_000 {
                // One in step with every power of two, one not, and a crowd.
                match call % 8 {
                    0 => traffic.count_read(ShardId(1), 1, b"regular"),
                    _ if rng.u8(..7) < 2 => traffic.count_read(ShardId(2), 2, b"random"),
                    _ => traffic.count_read(ShardId(3), 1, &rng.u64(..).to_be_bytes()),
                }
            }
            assert!(traffic.window.lock().current().samples < 2_500);
            assert_eq!(traffic.window.lock().current().keys.len(), KEYS_TRACKED);
            advance(Duration::from_secs(1)).await;
            traffic.advance();
        }
        let is_near = |load: Load, rate: f64| (load.reads_per_second / rate - 1.0).abs() < 0.25;
        let Loads { shards, mut keys } = traffic.loads(|_| true);
        assert!(
            shards.values().zip([10e3, 20e3, 50e3]).all(|(&load, rate)| is_near(load, rate)),
            "{shards:?}"
        );
        Load::rank(&mut keys, usize::MAX, |(.., load)| Some(*load));
        assert!(keys[0].1 == b"random" && is_near(keys[0].2, 20e3), "{keys:?}");
        assert!(keys[1].1 == b"regular" && is_near(keys[1].2, 10e3), "{keys:?}");
        assert!(keys[2..].iter().all(|(.., load)| load.total() < 1.0), "{keys:?}");
        assert!(traffic.loads(|id| id == 1).keys.iter().all(|(id, ..)| *id == 1));

        // Once it is quiet, a single call shows.
        advance(LOAD_WINDOW).await;
        traffic.count(ShardId(4), 1, &Operation::Get("lone".into()));
        let Loads { shards, keys } = traffic.loads(|_| true);
        let once = Load { reads_per_second: 1.0 / 9.0, writes_per_second: 0.0 };
        assert_eq!((shards, keys), ([(ShardId(4), once)].into(), vec![(1, b"lone".to_vec(), once)]));
    }
}
