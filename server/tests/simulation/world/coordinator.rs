//! The in-memory coordinator, behind a link that delays, loses and lags.

use std::collections::BTreeMap;
use std::future::pending;
use std::sync::Arc;

use async_trait::async_trait;
use disco_coordinator::backend::memory::Memory;
use disco_coordinator::backend::{Coordinator, Error, Folder, Key, Listing, Op, Stored};
use disco_coordinator::records::{self, Ledger, Singleton};
use disco_proto::timing::Timing;
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use super::{Process, Trouble, World};

/// A record's values, each with the time from which it held.
type Past = Vec<(Instant, Option<Stored>)>;

#[derive(Default)]
pub struct Store {
    pub memory: Memory,
    past: Mutex<BTreeMap<Key, Past>>,
}

impl Store {
    fn as_of(&self, key: &Key, then: Instant) -> Option<Option<Stored>> {
        let past = self.past.lock();
        past.get(key)?.iter().rfind(|(since, _)| *since <= then).map(|(_, stored)| stored.clone())
    }
}

impl World {
    /// Minutes seem to pass at once, so that shards forget requests which are still being sent.
    pub fn leap_ticks(&self, ticks: u64) {
        let found = at_once(records::read::<Ledger>(&self.store.memory, &Ledger::key())).unwrap().unwrap();
        let ledger = Ledger { tick: found.record.tick + ticks, ..found.record };
        commit(self, 0, vec![ledger.set(found.revision)]).unwrap();
    }
}

pub struct Session {
    process: Arc<Process>,
    is_companion: bool,
}

impl Session {
    pub fn of(process: &Arc<Process>) -> Self {
        Self { process: process.clone(), is_companion: false }
    }

    /// It has the server's network, and works once that is dead.
    pub fn of_companion(process: &Arc<Process>) -> Self {
        Self { is_companion: true, ..Self::of(process) }
    }

    /// A request that is on its way arrives whatever becomes of its caller.
    async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Process) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        if !self.is_companion {
            self.process.running().await;
        }
        let process = self.process.clone();
        let round_trip = tokio::spawn(async move {
            travel(&process, &[Trouble::CoordinatorCut]).await?;
            let result = work(&process);
            travel(&process, &[Trouble::CoordinatorCut, Trouble::CoordinatorMute]).await?;
            Some(result)
        });
        let answer = async {
            match round_trip.await {
                Ok(Some(result)) => Some(result),
                _ if self.process.world.one_in(3) => pending().await,
                _ => None,
            }
        };
        let answer = timeout(Timing::default().coordinator_call(), answer).await.ok().flatten();
        answer.unwrap_or_else(|| Err(Error::NoAnswer("the connection was lost".to_owned())))
    }
}

/// `None` if the message is lost.
async fn travel(process: &Process, cuts: &[Trouble]) -> Option<()> {
    let Process { world, server, .. } = process;
    let flaky = world.weather.has(*server, Trouble::CoordinatorFlaky);
    world.wait(if flaky && world.one_in(6) { 50..=4000 } else { 1..=3 }).await;
    let lost = cuts.iter().any(|&cut| world.weather.has(*server, cut)) || (flaky && world.one_in(5));
    (!lost).then_some(())
}

fn at_once<T>(call: impl Future<Output = T>) -> T {
    call.now_or_never().expect("the in-memory coordinator never waits")
}

fn commit(world: &World, pid: u32, ops: Vec<Op>) -> Result<(), Error> {
    let written = ops.iter().filter_map(|op| match op {
        Op::Create(key, _) | Op::Set(key, ..) | Op::Delete(key, _) => Some(key.clone()),
        Op::Check(..) | Op::Exists(_) | Op::Absent(_) => None,
    });
    let written: Vec<_> = written.collect();
    at_once(world.store.memory.commit(ops))
        .inspect_err(|error| world.trace.event(format_args!("p{pid} cannot commit: {error}")))?;
    let mut is_renewal = true;
    for key in &written {
        let stored = at_once(world.store.memory.read(key))?;
        world.check(|oracle| oracle.committed(pid, key, stored.as_ref(), &world.files.lock()));
        is_renewal &= key.folder == Folder::Members && stored.is_some();
        world.store.past.lock().entry(key.clone()).or_default().push((Instant::now(), stored));
    }
    if !is_renewal {
        world.live_processes().iter().for_each(|process| process.check_ownership());
    }
    Ok(())
}

#[async_trait]
impl Coordinator for Session {
    async fn read(&self, key: &Key) -> Result<Option<Stored>, Error> {
        let key = key.clone();
        self.call(move |Process { world, server, .. }| {
            let lag = world.weather.has(*server, Trouble::CoordinatorStale).then(|| world.millis(0..=1000));
            let stale = lag.and_then(|lag| world.store.as_of(&key, Instant::now().checked_sub(lag)?));
            stale.map_or_else(|| at_once(world.store.memory.read(&key)), Ok)
        })
        .await
    }

    async fn list(&self, folder: Folder) -> Result<Listing, Error> {
        self.call(move |process| at_once(process.world.store.memory.list(folder))).await
    }

    async fn commit(&self, ops: Vec<Op>) -> Result<(), Error> {
        self.call(|process| commit(&process.world, process.pid, ops)).await
    }

    fn watch(&self, folder: Folder) -> BoxStream<'static, Listing> {
        let changes = self.process.world.store.memory.watch(folder);
        let watch = Watch { process: self.process.clone(), changes, shown: None, whole: None };
        stream::unfold(watch, |mut watch| async move { Some((watch.next().await?, watch)) }).boxed()
    }
}

struct Watch {
    process: Arc<Process>,
    changes: BoxStream<'static, Listing>,
    shown: Option<Listing>,
    /// A listing of which only some changes have been shown.
    whole: Option<Listing>,
}

impl Watch {
    async fn next(&mut self) -> Option<Listing> {
        let Process { world, server, .. } = &*self.process;
        let (was_split, mut listing) = match self.whole.take() {
            Some(whole) => (true, whole),
            None => (false, self.changes.next().await?),
        };
        let stale = world.weather.has(*server, Trouble::CoordinatorStale);
        // A watch on many members takes longer, and so skips more of their renewals.
        world.wait(if stale { 1..=1500 } else { 1..=(listing.len() as u64).max(4) }).await;
        for cut in [Trouble::CoordinatorCut, Trouble::CoordinatorMute] {
            if let Some(end) = world.weather.until(*server, cut) {
                sleep_until(end).await;
            }
        }
        if let Some(shown) = self.shown.take().filter(|_| !was_split && world.one_in(4)) {
            self.whole = Some(listing.clone());
            for (name, earlier) in shown.into_iter().filter(|_| world.one_in(2)) {
                listing.insert(name, earlier);
            }
        }
        self.shown = Some(listing.clone());
        Some(listing)
    }
}
