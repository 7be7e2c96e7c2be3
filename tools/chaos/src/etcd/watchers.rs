//! Watchers that go from server to server, over and over. The checker judges what they record.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use disco_adapters::etcd_rpc::{WATCH, streaming};
use disco_checker::etcd::{Request, Response, Watch};
use disco_client::Trace;
use disco_etcd::messages::watch_request::RequestUnion;
use disco_etcd::messages::{Empty, WatchRequest, WatchResponse};
use futures::channel::mpsc::unbounded;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::time::{Instant, sleep, timeout};

use super::callers::EXPIRING;
use super::client::Client;
use super::{ALL, wire};

/// The long ones live through a failover, which their server must hide.
const STINT_MS: std::ops::Range<u64> = 200..6_000;
const LONGEST_PAUSE_MS: u64 = 1_500;
const TICK: Duration = Duration::from_millis(20);
/// Of progress that is for every watch of a stream.
const EVERY_WATCH: i64 = -1;

struct Watcher {
    client: Client,
    /// They share a stream. The `start_revision` of each is where it would resume, or 0 for now.
    watches: Vec<Watch>,
    is_witness: bool,
}

/// Has every revision, from the first.
pub async fn witness(client: Client) {
    let all = Watch { key: ALL.into(), range_end: ALL.into(), start_revision: 1, ..Watch::default() };
    let mut watcher = Watcher { client, watches: vec![all], is_witness: true };
    while !watcher.is_done() {
        watcher.stint().await;
        sleep(TICK).await;
    }
}

/// Each of its watches resumes, or gives way to a new one that starts now or in the past.
pub async fn roam(mut client: Client) {
    let watches = (0..client.rng.u8(1..4)).map(|_| new_watch(&mut client)).collect();
    let mut watcher = Watcher { client, watches, is_witness: false };
    while !watcher.is_done() {
        let Watcher { client, watches, .. } = &mut watcher;
        for watch in watches {
            if client.rng.u8(..3) == 0 && !client.shared.stopped.load(Relaxed) {
                *watch = new_watch(client);
            }
            // One that starts in the future holds up progress, and the last revision may have come.
            if client.shared.stopped.load(Relaxed) {
                watch.start_revision = watch.start_revision.min(client.shared.latest());
            }
        }
        if watcher.stint().await {
            watcher.dawdle().await;
        }
        sleep(TICK).await;
    }
}

fn new_watch(client: &mut Client) -> Watch {
    let (key, range_end) = client.span();
    let start_revision = if client.rng.u8(..3) == 0 { 0 } else { client.some_revision() };
    let [no_put, no_delete] = [(); 2].map(|()| client.rng.u8(..10) == 0);
    Watch { id: 0, key, range_end, start_revision, prev_kv: client.rng.bool(), no_put, no_delete }
}

impl Watcher {
    fn is_done(&self) -> bool {
        let shared = &self.client.shared;
        let goal = match self.is_witness {
            true if shared.closing.load(Relaxed) => shared.latest(),
            true => i64::MAX,
            false => shared.goal.load(Relaxed),
        };
        self.watches.iter().all(|watch| watch.start_revision > goal)
    }

    /// Reads one stream for a while. Returns whether it got anything.
    async fn stint(&mut self) -> bool {
        let (requests, to_send) = unbounded();
        let send = |request| _ = requests.unbounded_send(WatchRequest { request_union: Some(request) });
        for watch in &mut self.watches {
            watch.id = self.client.shared.unique().cast_unsigned();
            send(RequestUnion::CreateRequest(wire::create(watch)));
        }
        let (server, start, asked) = (self.client.change_server(), Trace::now(), self.watches.clone());
        let opening = Box::pin(streaming(&server, WATCH, tonic::Request::new(to_send)));
        let mut responses = stream::once(opening).try_flatten();
        // Those that were created, and not cancelled.
        let (mut live, mut has_got_any) = (vec![false; asked.len()], false);
        let end = Instant::now() + Duration::from_millis(self.client.rng.u64(STINT_MS));
        while Instant::now() < end && !self.is_done() {
            let is_stopped = self.client.shared.stopped.load(Relaxed);
            let response: WatchResponse = match timeout(TICK, responses.next()).await {
                Ok(Some(Ok(response))) => response,
                Ok(Some(Err(status))) => {
                    self.client.shared.outcome(&status);
                    break;
                }
                Ok(None) => break,
                Err(_) if is_stopped && self.is_stuck(&live, has_got_any) => break,
                Err(_) => {
                    (is_stopped && !self.is_witness).then(|| send(RequestUnion::ProgressRequest(Empty {})));
                    continue;
                }
            };
            has_got_any = true;
            if response.canceled && response.compact_revision == 0 {
                self.client.shared.complain(format!("a watch was cancelled: {}", response.cancel_reason));
                break;
            }
            for (at, watch) in asked.iter().enumerate() {
                if response.watch_id == watch.id.cast_signed()
                    || (response.watch_id == EVERY_WATCH && live[at])
                {
                    let told = wire::told(&response);
                    self.client.record(start, Request::Watch(watch.clone()), response.header, told.clone());
                    self.advance(at, &told, response.header.unwrap_or_default().revision);
                    live[at] = !response.canceled;
                }
            }
            match self.client.rng.u8(..200) {
                _ if self.is_witness => {}
                0 => self.dawdle().await,
                1..20 => send(RequestUnion::ProgressRequest(Empty {})),
                _ => {}
            }
        }
        has_got_any
    }

    /// Whether this stream cannot bring every watch to the end of a load that has stopped.
    fn is_stuck(&self, live: &[bool], has_got_any: bool) -> bool {
        let is_ahead = |watch: &Watch| watch.start_revision > self.client.shared.latest() + 1;
        has_got_any && (live.contains(&false) || self.watches.iter().any(is_ahead))
    }

    fn advance(&mut self, at: usize, told: &Response, revision: i64) {
        let (shared, next) = (&self.client.shared, &mut self.watches[at].start_revision);
        match told {
            Response::Created if *next == 0 => *next = revision + 1,
            Response::Progress => *next = (revision + 1).max(*next),
            Response::CompactedAt(oldest) => *next = *oldest,
            Response::Events(events) => {
                *next = events.last().map_or(*next, |event| event.kv.mod_revision + 1);
                let expired =
                    events.iter().filter(|it| it.kv.version == 0 && it.kv.key.starts_with(EXPIRING));
                let counts = &mut shared.state.lock().counts;
                counts.events += events.len();
                counts.expiries += if self.is_witness { expired.count() } else { 0 };
            }
            _ => {}
        }
        if self.is_witness {
            shared.witnessed.fetch_max(*next - 1, Relaxed);
        }
    }

    /// A compaction may pass it meanwhile.
    async fn dawdle(&mut self) {
        let end = Instant::now() + Duration::from_millis(self.client.rng.u64(..LONGEST_PAUSE_MS));
        while Instant::now() < end && self.client.pause(20..21).await {}
    }
}
