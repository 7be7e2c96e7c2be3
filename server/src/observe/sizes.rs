//! Measures the namespaces on the shards that this server serves.
//!
//! Nothing is measured until somebody asks. However many ask, one task measures, a namespace at a time, on a thread that
//! may wait for a disk (I12). It finishes what was asked for even if the asker has left, so asking again gets further.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use disco_proto::ids::{ShardId, Version};
use disco_proto::internal::{Size, SizesResponse};
use disco_proto::timing::{MEASURING_BURST, SIZES_KEPT, STATUS_WAIT};
use disco_proto::v1::Failure;
use disco_storage::keys;
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep_until, timeout_at};
use xxhash_rust::xxh3::Xxh3;

use crate::env::Spawner;
use crate::member::Member;
use crate::shard::host::{Host, Job, Shard, failure_of};

/// After a burst, measuring takes at most one part in this many of a thread's time.
const PACE: u32 = 4;
/// Figures that need not be fresh are kept for this many times as long as they took, so polling costs 1% of a thread.
const KEPT_FOR_COSTS: u32 = 100;
/// With this many namespaces to measure, it pays to find out first which of them each shard has.
const MANY_NAMESPACES: usize = 16;

pub struct Sizes {
    member: Arc<Member>,
    spawner: Arc<dyn Spawner>,
    state: Mutex<State>,
    measured: Notify,
}

struct State {
    /// By namespace id, as is the next.
    figures: BTreeMap<u32, Figure>,
    /// Whether it is wanted fresh. Those go first.
    wanted: BTreeMap<u32, bool>,
    is_measuring: bool,
    /// The measuring so far is paid for at this time, which may be a little in the future.
    rested: Instant,
}

struct Figure {
    size: Result<Size, Failure>,
    of: Fingerprint,
    started: Instant,
    took: Duration,
}

/// Hashes of which shards are served, and of how far each has got.
#[derive(Clone, Copy, PartialEq)]
struct Fingerprint {
    shards: u64,
    versions: u64,
}

/// Each with the newest write that it has applied.
struct Served(Vec<(Arc<Shard>, Version)>);

/// The namespaces that a shard had keys of, at a version.
type Contents = BTreeMap<ShardId, (Version, Vec<u32>)>;

/// Adds the size of other shards, of the same namespace.
pub fn add_size(sum: &mut Size, part: &Size) {
    sum.keys += part.keys;
    sum.bytes += part.bytes;
    sum.history_bytes += part.history_bytes;
    sum.estimated |= part.estimated;
    if part.largest_shard_bytes > sum.largest_shard_bytes {
        (sum.largest_shard, sum.largest_shard_bytes) = (part.largest_shard, part.largest_shard_bytes);
    }
}

impl Sizes {
    pub fn new(member: Arc<Member>, spawner: Arc<dyn Spawner>) -> Arc<Self> {
        let (figures, wanted) = Default::default();
        let state = Mutex::new(State { figures, wanted, is_measuring: false, rested: Instant::now() });
        Arc::new(Self { member, spawner, state, measured: Notify::new() })
    }

    /// Waits for the figures until `deadline`, and then gives those that there are. `fresh` ones have every write so far.
    pub async fn get(self: &Arc<Self>, namespaces: &[u32], fresh: bool, deadline: Instant) -> SizesResponse {
        if let Some(host) = self.host().filter(|_| fresh) {
            // WRITE mode has acknowledged writes that no instance has yet.
            let shards = host.all_shards();
            let synced = join_all(shards.iter().map(|shard| shard.sync(&host)));
            let _ = timeout_at(deadline.min(Instant::now() + STATUS_WAIT), synced).await;
        }
        let question = self.ask(namespaces, fresh);
        loop {
            let measured = self.measured.notified();
            if question.is_settled(&self.state.lock()) || timeout_at(deadline, measured).await.is_err() {
                return self.answer(&question);
            }
        }
    }

    /// The figures that there are now. Old ones are measured again, for the next time.
    pub fn latest(self: &Arc<Self>, namespaces: &[u32]) -> SizesResponse {
        self.answer(&self.ask(namespaces, false))
    }

    fn host(&self) -> Option<Arc<Host>> {
        (*self.member.host.get()).clone().ok()
    }

    fn served(&self) -> Served {
        let host = self.host().filter(|host| host.lease.check().is_some());
        let shards = host.iter().flat_map(|host| host.all_shards()).filter(|shard| shard.is_serving());
        Served(shards.map(|shard| (shard.clone(), shard.with_machine(|machine| machine.applied()))).collect())
    }

    /// Has the namespaces measured whose figures will not do.
    fn ask<'a>(self: &Arc<Self>, namespaces: &'a [u32], fresh: bool) -> Question<'a> {
        let (served, routing) = (self.served(), self.member.cluster.routing.get());
        let (now, fingerprint, mut state) = (Instant::now(), served.fingerprint(), self.state.lock());
        state.figures.retain(|&id, _| routing.namespace(id).is_ok());
        let cost: Duration = namespaces.iter().filter_map(|id| Some(state.figures.get(id)?.took)).sum();
        let kept = (cost * KEPT_FOR_COSTS).max(SIZES_KEPT);
        let will_do = |figure: &Figure| {
            // An estimate also changes with compaction.
            let is_unchanged = figure.of == fingerprint && figure.size.as_ref().is_ok_and(|it| !it.estimated);
            is_unchanged || (!fresh && figure.of.shards == fingerprint.shards && now < figure.started + kept)
        };
        let is_awaited = |id: &u32| !state.figures.get(id).is_some_and(will_do);
        let mut awaited: Vec<_> = namespaces.iter().copied().filter(is_awaited).collect();
        awaited.sort_unstable();
        awaited.iter().for_each(|&id| *state.wanted.entry(id).or_default() |= fresh);
        if !awaited.is_empty() && !std::mem::replace(&mut state.is_measuring, true) {
            self.spawner.spawn(Box::pin(self.clone().measure_wanted()));
        }
        Question { namespaces, awaited, asked: now }
    }

    fn answer(&self, question: &Question) -> SizesResponse {
        let served = self.served();
        let (shards, state) = (served.fingerprint().shards, self.state.lock());
        let mut answer = SizesResponse {
            shards: served.0.iter().map(|(shard, _)| shard.id.0).collect(),
            ..Default::default()
        };
        for id in question.namespaces {
            let Some(figure) = state.figures.get(id).filter(|figure| figure.of.shards == shards) else {
                continue;
            };
            let is_old = figure.started < question.asked && question.awaited.binary_search(id).is_ok();
            match &figure.size {
                Ok(size) => answer.sizes.push(Size { estimated: size.estimated || is_old, ..*size }),
                Err(failure) => answer.failure = Some(failure.clone()),
            }
        }
        answer
    }

    async fn measure_wanted(self: Arc<Self>) {
        let is_many = self.state.lock().wanted.len() >= MANY_NAMESPACES;
        let contents =
            Arc::new(if is_many { self.paced(Served::contents).await.0 } else { None }.unwrap_or_default());
        while let Some(id) = self.next_wanted() {
            let contents = contents.clone();
            let (size, of, started) = self.paced(move |served| served.measure(id, &contents)).await;
            let size = size.unwrap_or_else(|| Err(Failure::unavailable("measuring a shard panicked")));
            self.state.lock().figures.insert(id, Figure { size, of, started, took: started.elapsed() });
            self.measured.notify_waiters();
        }
    }

    /// The oldest figure goes first, so that each gets its turn.
    fn next_wanted(&self) -> Option<u32> {
        let mut state = self.state.lock();
        let order =
            |(id, fresh): &(&u32, &bool)| (!**fresh, state.figures.get(*id).map(|figure| figure.started));
        let next = state.wanted.iter().min_by_key(order).map(|(&id, _)| id);
        state.is_measuring = next.and_then(|id| state.wanted.remove(&id)).is_some();
        next
    }

    /// Runs blocking work when the pace allows. Returns its result unless it panicked, what it saw, and when it began.
    async fn paced<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Served) -> T + Send + 'static,
    ) -> (Option<T>, Fingerprint, Instant) {
        let debt = self.state.lock().rested.saturating_duration_since(Instant::now());
        if let Some(rest) = debt.checked_sub(MEASURING_BURST * PACE) {
            sleep_until(Instant::now() + rest).await;
        }
        let (started, served) = (Instant::now(), self.served());
        let fingerprint = served.fingerprint();
        let work = move || catch_unwind(AssertUnwindSafe(|| work(&served))).ok();
        let result = self.member.storage.local_disk.blocking.run(work).await;
        let mut state = self.state.lock();
        state.rested = state.rested.max(started) + started.elapsed() * PACE;
        (result, fingerprint, started)
    }
}

struct Question<'a> {
    namespaces: &'a [u32],
    /// Those of them that must be measured first, in order.
    awaited: Vec<u32>,
    asked: Instant,
}

impl Question<'_> {
    fn is_settled(&self, state: &State) -> bool {
        let is_measured = |id| state.figures.get(id).is_some_and(|figure| figure.started >= self.asked);
        !state.is_measuring || self.awaited.iter().all(is_measured)
    }
}

impl Served {
    fn fingerprint(&self) -> Fingerprint {
        let (mut shards, mut versions) = (Xxh3::new(), Xxh3::new());
        for (shard, applied) in &self.0 {
            shards.update(&shard.id.0.to_le_bytes());
            versions.update(&applied.0.to_le_bytes());
        }
        Fingerprint { shards: shards.digest(), versions: versions.digest() }
    }

    /// Blocks. A shard that cannot be read is left out.
    fn contents(&self) -> Contents {
        let of = |(shard, applied): &(Arc<Shard>, _)| {
            Some((shard.id, (*applied, shard.instance.namespaces().ok()?)))
        };
        self.0.iter().filter_map(of).collect()
    }

    /// Blocks.
    fn measure(&self, namespace_id: u32, contents: &Contents) -> Result<Size, Failure> {
        let mut sum = Size { namespace_id, ..Default::default() };
        for (shard, applied) in &self.0 {
            let known = contents.get(&shard.id).filter(|(version, _)| version == applied);
            let failure = |error| {
                shard.request(Job::Repair);
                Failure::unavailable(format!("shard {}: {}", shard.id, failure_of(&error).message))
            };
            if shard.with_machine(|machine| machine.histories().contains_key(&namespace_id)) {
                let history = shard.instance.usage_of(&keys::history_of(namespace_id)).map_err(failure)?;
                sum.history_bytes += history.bytes;
                sum.estimated |= !history.is_exact;
            }
            if shard.with_machine(|machine| machine.head(namespace_id).revision > 1) {
                let past = shard.instance.usage(keys::shadow(namespace_id)).map_err(failure)?;
                sum.history_bytes += past.bytes;
                sum.estimated |= !past.is_exact;
            }
            if known.is_some_and(|(_, namespaces)| namespaces.binary_search(&namespace_id).is_err()) {
                continue;
            }
            let usage = shard.instance.usage(namespace_id).map_err(failure)?;
            let (keys, bytes, estimated) = (usage.keys, usage.bytes, !usage.is_exact);
            let (largest_shard, largest_shard_bytes) = (shard.id.0, bytes);
            add_size(
                &mut sum,
                &Size {
                    namespace_id,
                    keys,
                    bytes,
                    estimated,
                    largest_shard,
                    largest_shard_bytes,
                    history_bytes: 0,
                },
            );
        }
        Ok(sum)
    }
}
