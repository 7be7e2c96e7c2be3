//! Watchers that begin in every way, over and over. The checker judges what their client records.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use disco_client::{Bytes, Cursor, Error, Event, Version, Watch, Watcher};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::caller::Caller;
use super::keys::EXPIRING;

const STINT_MS: std::ops::Range<u64> = 200..3_000;
const LONGEST_PAUSE_MS: u64 = 3_000;
/// How soon a watcher notices that the load has stopped.
const TICK: Duration = Duration::from_millis(20);

pub type Versions = BTreeMap<Bytes, Version>;

/// What a watcher believes that its keys are. `None` if it began from now, and so cannot know.
pub type View = Arc<Mutex<Option<Versions>>>;

#[derive(Clone, Copy, Debug)]
pub struct Subject {
    pub prefix: &'static str,
    /// Only the key that equals the prefix.
    pub is_key: bool,
    pub is_slow: bool,
}

struct Watching {
    caller: Caller,
    subject: Subject,
    view: View,
    /// Where the view stands.
    cursor: Option<Cursor>,
    /// When the cursor last took in every shard.
    marked: Instant,
}

/// Once the load has stopped it keeps its view up to date, until it is dropped.
pub async fn run(caller: Caller, subject: Subject, view: View) {
    let mut watching = Watching { caller, subject, view, cursor: None, marked: Instant::now() };
    loop {
        if let Err(error) = watching.stint().await {
            watching.caller.shared.check(&error);
        }
        watching.dawdle().await;
    }
}

impl Watching {
    async fn stint(&mut self) -> Result<(), Error> {
        let (watch, mut is_in_snapshot) = self.choose_start();
        let mut watcher = self.caller.client.watch(watch).await?;
        self.dawdle().await;
        let end = Instant::now() + Duration::from_millis(self.caller.rng.u64(STINT_MS));
        // A mark needs every shard, so such a watch lives through any outage. Another is often resumed in one.
        let ends_at_a_mark = self.caller.rng.bool();
        loop {
            let is_over = match self.caller.shared.is_stopped() {
                true => self.view.lock().is_none(),
                false => {
                    self.cursor.is_some() && end < if ends_at_a_mark { self.marked } else { Instant::now() }
                }
            };
            if is_over {
                return Ok(());
            }
            if let Ok(event) = timeout(TICK, watcher.next_event()).await {
                self.absorb(event?, &watcher, &mut is_in_snapshot);
            }
        }
    }

    /// Also returns whether it begins with a snapshot.
    fn choose_start(&mut self) -> (Watch, bool) {
        let Subject { prefix, is_key, .. } = self.subject;
        let watch = if is_key { Watch::key(prefix) } else { Watch::prefix(prefix) };
        let mut view = self.view.lock();
        let choice = match self.caller.shared.is_stopped() {
            true => u8::from(view.is_some()) * 2,
            false => self.caller.rng.u8(..5),
        };
        if let Some(cursor) = self.cursor.clone().filter(|_| choice >= 2) {
            return (watch.resume(cursor), false);
        }
        let is_from_now = choice == 1;
        (*view, self.cursor, self.marked) = ((!is_from_now).then(Versions::new), None, Instant::now());
        (if is_from_now { watch } else { watch.initial() }, !is_from_now)
    }

    fn absorb(&mut self, event: Event, watcher: &Watcher, is_in_snapshot: &mut bool) {
        let (shared, mut view) = (&self.caller.shared, self.view.lock());
        self.cursor = watcher.cursor();
        // Only one watcher counts them, so that none counts twice.
        let is_expiry = matches!(event, Event::Expire { .. }) && self.subject.prefix == EXPIRING;
        match event {
            Event::Put(entry) => _ = view.as_mut().map(|view| view.insert(entry.key, entry.version)),
            Event::Delete { key, .. } | Event::Expire { key, .. } => {
                _ = view.as_mut().map(|view| view.remove(&key))
            }
            Event::Reset => {
                let history = Duration::from_millis(shared.layout.namespace.history_ms);
                if !*is_in_snapshot && self.marked.elapsed() < history / 2 {
                    shared
                        .violate(format!("{} was reset, though its namespace has history", self.caller.name));
                }
                shared.tally.lock().counts.resets += 1;
                (*view, *is_in_snapshot) = (Some(Versions::new()), true);
                return;
            }
            _ => {
                (self.marked, *is_in_snapshot) = (Instant::now(), false);
                return;
            }
        }
        self.caller.note_progress(!*is_in_snapshot);
        let counts = &mut shared.tally.lock().counts;
        counts.events += u64::from(!*is_in_snapshot);
        counts.expiries += u64::from(is_expiry);
    }

    /// A slow watcher falls behind the servers' memory meanwhile.
    async fn dawdle(&mut self) {
        let pause_ms = if self.subject.is_slow { self.caller.rng.u64(..LONGEST_PAUSE_MS) } else { 0 };
        let end = Instant::now() + Duration::from_millis(pause_ms);
        sleep(TICK).await;
        while Instant::now() < end && !self.caller.shared.finishing.load(Relaxed) {
            sleep(TICK).await;
        }
    }
}
