//! What a server shows of itself and its cluster: heartbeats, status, sizes, load, metrics and the status page.

mod calls;
mod latency;
mod metrics;
mod moves;
pub mod page;
mod page_usage;
mod sizes;
mod skew;
mod stats;
mod status;
pub mod systemd;
mod top;

use std::sync::{Arc, OnceLock};

use disco_coordinator::View;
use disco_proto::ids::ShardId;
use disco_proto::internal::{HeartbeatRequest, HeartbeatResponse, ShardWeight};
use parking_lot::Mutex;

pub use self::calls::{CallMeter, StreamMeter};
use self::moves::Moves;
use self::sizes::Sizes;
pub use self::status::ask;
use crate::env::{Environment, Peers};
use crate::member::Member;
use crate::router::Traffic;
use crate::shard::host::{Host, Shard};

pub struct Observer {
    pub(crate) member: Arc<Member>,
    pub(crate) calls: Arc<CallMeter>,
    pub(crate) http_address: OnceLock<String>,
    /// Random, and the same through all incarnations.
    pub(crate) process: u64,
    peers: Arc<dyn Peers>,
    moves: Mutex<Moves>,
    sizes: Arc<Sizes>,
    traffic: Arc<Traffic>,
}

impl Observer {
    pub(crate) fn new(env: &Environment, member: Arc<Member>, traffic: Arc<Traffic>, process: u64) -> Self {
        let mut moves = Moves::default();
        moves.follow(&member.cluster.view.get());
        Self {
            sizes: Sizes::new(member.clone(), env.data.clone()),
            member,
            calls: Arc::default(),
            http_address: OnceLock::new(),
            process,
            peers: env.peers.clone(),
            traffic,
            moves: Mutex::new(moves),
        }
    }

    /// Call it before `view` replaces the cluster's.
    pub(crate) fn see_moves(&self, view: &View) {
        if !Arc::ptr_eq(&view.shards, &self.member.cluster.view.get().shards) {
            self.moves.lock().follow(view);
        }
    }

    /// Waits for nothing.
    pub fn heartbeat(&self, request: HeartbeatRequest) -> HeartbeatResponse {
        if request.drain {
            self.member.drain_order.give();
        } else if request.undrain {
            self.member.drain_order.withdraw();
        }
        // The master's heartbeats come often enough for these, which thus need no timer.
        self.traffic.advance();
        self.calls.recent.iter().for_each(|recent| recent.advance());
        let report = match self.member.incarnation() {
            Ok(incarnation) => {
                if request.probe_mount {
                    incarnation.host.log.sync();
                }
                if let Some(standby) = request.standby {
                    incarnation.standby.stand_by_for(standby.shards.into_iter().map(ShardId).collect());
                }
                let weights = if request.weigh { self.weigh(&incarnation.host) } else { Vec::new() };
                let old_intents = incarnation.host.counts.old_intents.get() as u32;
                HeartbeatResponse { weights, old_intents, ..incarnation.report() }
            }
            Err(not_joined) => HeartbeatResponse { problems: vec![not_joined], ..Default::default() },
        };
        HeartbeatResponse {
            process: self.process,
            conflicts: self.member.metrics.counts.conflicts.get(),
            calls_per_second: self.calls.per_second(),
            http_address: self.http_address.get().cloned().unwrap_or_default(),
            ..report
        }
    }

    fn weigh(&self, host: &Host) -> Vec<ShardWeight> {
        let loads = self.traffic.shard_loads();
        let weigh = |shard: &Arc<Shard>| ShardWeight {
            shard: shard.id.0,
            calls_per_second: loads.get(&shard.id).map_or(0.0, |load| load.total()),
            bytes: shard.instance.table_bytes(),
        };
        host.all_shards().iter().map(weigh).collect()
    }
}
