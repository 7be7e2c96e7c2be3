//! Callers of etcd's API: commands as the port sends them, and streams of watches at a server.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_etcd::messages::commands::Answer;
use disco_etcd::messages::commands::command::Kind;
use disco_etcd::messages::compare::{CompareTarget, TargetUnion};
use disco_etcd::messages::request_op::Request;
use disco_etcd::messages::watch_request::RequestUnion;
use disco_etcd::messages::*;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Mode, Namespace};
use disco_server::Node;
use fastrand::Rng;
use futures::StreamExt;
use prost::Message;
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::UnboundedReceiverStream;

use super::{ADMIN_PATIENCE, Client, value};
use crate::oracle::{EtcdWatches, LEASE_TTL};
use crate::world::World;

/// The one in that mode which is never dropped.
pub const ETCD: &str = "etcd";
const EVERY_KEY: Bytes = Bytes::from_static(&[0]);

fn one(request: Request) -> RequestOp {
    RequestOp { request: Some(request) }
}

impl Client {
    pub async fn use_etcd(mut self) {
        loop {
            self.refresh().await;
            let in_mode = Vec::from_iter(self.namespaces().into_iter().filter(|it| it.mode() == Mode::Etcd));
            if let Some(namespace) = self.rng.choice(in_mode) {
                for _ in 0..self.rng.usize(1..=10) {
                    self.operate_etcd(&namespace).await;
                }
            }
            self.world.wait(0..=400).await;
        }
    }

    /// One key, those from it to another, or all from it on.
    fn bounds(&mut self) -> (Bytes, Bytes) {
        let mut ends = [self.key(), self.key()];
        ends.sort();
        let [key, end] = ends;
        let range_end = [Bytes::new(), disco_proto::after(&end), EVERY_KEY][self.rng.usize(..3)].clone();
        (key, range_end)
    }

    fn recent_revision(&mut self, namespace: &Namespace) -> i64 {
        (self.world.oracle.lock().shown_revision(namespace.id) - self.rng.i64(-1..12)).max(1)
    }

    async fn operate_etcd(&mut self, namespace: &Namespace) {
        let ((key, range_end), id, prev_kv) = (self.bounds(), self.rng.i64(1..=3), self.rng.bool());
        let range = RangeRequest { key: key.clone(), range_end: range_end.clone(), ..Default::default() };
        let mut put = PutRequest { key: key.clone(), prev_kv, ..Default::default() };
        put.value = value(&mut self.rng, &self.world.shape, self.world.below(1 << 30) as u64);
        let command = match self.rng.u8(..30) {
            0 => return drop(self.call(namespace, Operation::Get(key)).await),
            1 => {
                let range = self.some_range(&key);
                self.range(namespace, range).await;
                return;
            }
            2..7 => return self.read_pages(namespace, range).await,
            7..12 => Kind::Put(put),
            12..16 => Kind::Put(PutRequest { lease: id, ..put }),
            16..18 => Kind::DeleteRange(DeleteRangeRequest { key, range_end, prev_kv }),
            18..23 => {
                let get = RangeRequest { key: key.clone(), ..Default::default() };
                let seen = self.ask_for::<RangeResponse>(namespace, Kind::Range(get.clone())).await;
                let seen = seen.and_then(|(_, found)| Some(found.kvs.first()?.mod_revision)).unwrap_or(0);
                let (target, target_union) =
                    (CompareTarget::Mod.into(), Some(TargetUnion::ModRevision(seen)));
                Kind::Txn(TxnRequest {
                    compare: vec![Compare { key, target, target_union, ..Default::default() }],
                    success: vec![one(Request::RequestPut(put)), one(Request::RequestRange(range))],
                    failure: vec![one(Request::RequestRange(get))],
                })
            }
            23 => Kind::Compact(CompactionRequest {
                revision: self.recent_revision(namespace),
                physical: false,
            }),
            24..27 => Kind::Grant(LeaseGrantRequest { id, ttl: LEASE_TTL }),
            27..29 => Kind::KeepAlive(LeaseId { id }),
            _ => Kind::Revoke(LeaseId { id }),
        };
        self.send(namespace, |_, _| Operation::Etcd(Box::new(command.into_call()))).await;
    }

    async fn ask_for<T: Message + Default>(&mut self, namespace: &Namespace, read: Kind) -> Option<(i64, T)> {
        let Outcome::Etcd(answer) = self.call(namespace, Operation::Etcd(Box::new(read.into_call()))).await?
        else {
            return None;
        };
        let answer = Answer::decode(answer).ok().filter(|answer| answer.error == 0)?;
        Some((answer.revision, T::decode(answer.response).ok()?))
    }

    async fn read_pages(&mut self, namespace: &Namespace, mut range: RangeRequest) {
        range.limit = self.rng.i64(0..4);
        range.revision = if self.rng.bool() { 0 } else { self.recent_revision(namespace) };
        while let Some((revision, page)) =
            self.ask_for::<RangeResponse>(namespace, Kind::Range(range.clone())).await
            && let Some(last) = page.kvs.last().filter(|_| page.more)
        {
            range.key = disco_proto::after(&last.key);
            range.revision = if range.revision == 0 { revision } else { range.revision };
        }
    }

    pub async fn watch_etcd(mut self) {
        loop {
            let length = self.world.millis(500..=8000);
            self.stream(length, false).await;
            self.world.wait(1..=300).await;
        }
    }

    /// Returns whether a watch of all that is not compacted gets to the present, or there is no such namespace.
    pub async fn replays_etcd(&mut self) -> bool {
        self.refresh().await;
        self.namespaces().iter().all(|it| it.name != ETCD) || self.stream(ADMIN_PATIENCE, true).await
    }

    async fn stream(&mut self, length: Duration, replays: bool) -> bool {
        self.refresh().await;
        let Some(namespace) = self.namespaces().into_iter().find(|it| it.name == ETCD) else { return false };
        let mut asked = Vec::new();
        for watch_id in 1..=self.rng.i64(1..=3) {
            let (key, range_end) = self.bounds();
            let start_revision = if self.rng.bool() { 0 } else { self.recent_revision(&namespace) };
            let filters = Vec::from_iter(self.rng.u8(..4).checked_sub(2).map(i32::from));
            let (prev_kv, progress_notify, fragment) = (self.rng.bool(), self.rng.bool(), false);
            asked.push(WatchCreateRequest {
                key,
                range_end,
                start_revision,
                progress_notify,
                filters,
                prev_kv,
                watch_id,
                fragment,
            });
        }
        if replays {
            let all = WatchCreateRequest {
                key: EVERY_KEY,
                range_end: EVERY_KEY,
                prev_kv: true,
                ..Default::default()
            };
            asked = vec![WatchCreateRequest { watch_id: 1, start_revision: 1, ..all }];
        }
        let (link, rng) = (self.any_server(), self.rng.fork());
        let stream =
            Stream { world: self.world.clone(), server: link.to, namespace_id: namespace.id, rng, replays };
        let session = link.request(move |node| async move { timeout(length, stream.run(node, asked)).await });
        matches!(timeout(2 * length, session).await, Ok(Ok(Ok(Some(())))))
    }
}

/// Runs at a server.
struct Stream {
    world: Arc<World>,
    server: usize,
    namespace_id: u32,
    rng: Rng,
    /// It ends at the first progress.
    replays: bool,
}

impl Stream {
    async fn run(mut self, node: Node, asked: Vec<WatchCreateRequest>) -> Option<()> {
        let (process, (sender, requests)) = (self.world.process(self.server)?, mpsc::unbounded_channel());
        let client = disco_etcd::port::Client::new(Arc::new(node.router.etcd_store(ETCD).ok()?));
        let mut responses = client.watch(UnboundedReceiverStream::new(requests).boxed(), self.rng.bool());
        let send = |request| {
            drop(sender.send(Ok(WatchRequest { request_union: Some(request) }.encode_to_vec().into())))
        };
        let (mut watches, world, id) = (EtcdWatches::default(), self.world.clone(), self.namespace_id);
        let create = |watches: &mut EtcdWatches, asked: WatchCreateRequest| {
            watches.asked.insert(asked.watch_id, (asked.clone(), world.oracle.lock().shown_revision(id)));
            send(RequestUnion::CreateRequest(asked));
        };
        asked.into_iter().for_each(|asked| create(&mut watches, asked));
        loop {
            if self.replays || self.rng.u8(..6) == 0 {
                send(RequestUnion::ProgressRequest(Empty {}));
            }
            let response: WatchResponse = responses.next().await?.ok()?.decode().ok()?;
            process.running().await;
            let (watch_id, start_revision) = (response.watch_id, response.compact_revision);
            let resumed = watches.open.get(&watch_id).filter(|_| start_revision > 0).map(|it| it.0.clone());
            world.check(|oracle| oracle.check_etcd_watch(id, &mut watches, response));
            resumed
                .into_iter()
                .for_each(|asked| create(&mut watches, WatchCreateRequest { start_revision, ..asked }));
            if self.replays && watch_id == -1 && !watches.open.is_empty() {
                return Some(());
            }
            // A slow reader.
            if !self.replays && self.rng.u8(..12) == 0 {
                world.wait(1..=2500).await;
            }
        }
    }
}
