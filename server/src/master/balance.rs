//! What the master does while every shard is at rest: it names standbys, and evens out load and size.

use std::collections::BTreeMap;
use std::time::Duration;

use disco_coordinator::View;
use disco_coordinator::backend::Op;
use disco_coordinator::records::{Move, Record, Shard};
use disco_proto::ids::{IncarnationId, ShardId};
use disco_proto::timing::{LOAD_WINDOW, SHARD_STAYS, SLOW_RETRY};
use disco_storage::Budget;
use tokio::time::Instant;

use super::heartbeats::Heartbeats;
use super::placement::Receiver;
use super::weights::{self, Limits, Weight};
use super::{MasterTxn, ring};
use crate::env::Point;

/// An excess of fewer calls a second, or of fewer bytes, is not worth a move.
const NEGLIGIBLE: [usize; 2] = [1_000, 1 << 30];

pub struct Balancer {
    negligible: Weight,
    /// Between readings of the weights. A shard's load is known once it has been at home for this long.
    period: Duration,
    servers: Vec<IncarnationId>,
    /// By shard: an index into `servers`.
    homes: Vec<usize>,
    next_reading: Instant,
    last_reading: Option<Vec<Weight>>,
    moved: BTreeMap<usize, Instant>,
}

impl Balancer {
    pub fn new(budget: &Budget) -> Self {
        let period = Duration::from_millis(budget.scale(LOAD_WINDOW.as_millis() as usize) as u64);
        Self {
            negligible: NEGLIGIBLE.map(|usual| budget.scale(usual) as f64),
            period: period.max(SLOW_RETRY),
            servers: Vec::new(),
            homes: Vec::new(),
            next_reading: Instant::now(),
            last_reading: None,
            moved: BTreeMap::new(),
        }
    }

    pub fn decide(
        &mut self,
        view: &View,
        receivers: &[Receiver],
        heartbeats: &Heartbeats,
    ) -> Option<MasterTxn> {
        let servers: Vec<_> = receivers.iter().map(|(id, _)| *id).collect();
        // A move counts once it is committed, even if it is called off later.
        let moving = view.shards.iter().enumerate().filter(|(_, shard)| shard.record.moving.is_some());
        self.note_moved(moving.map(|(index, _)| index));
        let home = |shard: &Shard| {
            servers.iter().position(|&id| shard.owner_id() == Some(id) && shard.moving.is_none())
        };
        let homes: Vec<_> = view.shards.iter().map(|shard| home(&shard.record)).collect::<Option<_>>()?;
        let addresses: Vec<_> = receivers.iter().map(|(_, seen)| seen.member.address.as_str()).collect();
        if (&servers, &homes) != (&self.servers, &self.homes) {
            let standbys = ring::standbys(&homes, &addresses);
            heartbeats.name_standbys(standbys.into_iter().map(|at| at.map(|at| servers[at])).collect());
            self.moved.retain(|_, _| servers == self.servers);
            (self.servers, self.homes, self.last_reading) = (servers, homes, None);
            self.next_reading = Instant::now() + self.period;
        }
        let swaps = self.swaps(heartbeats)?;
        let moves = swaps.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).map(|(index, other)| {
            let (shard, to) = (&view.shards[index], self.servers[self.homes[other]]);
            let record = Shard { moving: Some(Move { to, warm: false }), ..shard.record.clone() };
            Op::Set(Shard::key(ShardId(index as u32)), shard.revision, record.encode())
        });
        let reading = self.last_reading.as_ref()?;
        let describe = |shard: usize| {
            let ([calls, bytes], home) = (reading[shard], addresses[self.homes[shard]]);
            format!("shard {shard} of {home} ({calls:.0} calls/s, {:.0} MB)", bytes / 1e6)
        };
        let pairs: Vec<_> =
            swaps.iter().map(|&(a, b)| format!("{} for {}", describe(a), describe(b))).collect();
        let message =
            format!("moving {} shards to even out load and size: {}", 2 * swaps.len(), pairs.join("; "));
        Some(MasterTxn::new(moves.collect()).logged_as(message).reaching(Point::MasterWeighed))
    }

    fn note_moved(&mut self, shards: impl IntoIterator<Item = usize>) {
        self.moved.extend(shards.into_iter().map(|shard| (shard, Instant::now())));
    }

    /// Only what two readings in a row have shown counts, so that a burst moves nothing.
    fn swaps(&mut self, heartbeats: &Heartbeats) -> Option<Vec<(usize, usize)>> {
        if Instant::now() < self.next_reading {
            return None;
        }
        let reading = heartbeats.poll_weights(self.homes.iter().map(|&home| self.servers[home]))?;
        self.next_reading = Instant::now() + self.period;
        let earlier = self.last_reading.replace(reading.clone())?;
        let lasting: Vec<_> =
            earlier.iter().zip(reading).map(|(a, b)| [0, 1].map(|kind| a[kind].min(b[kind]))).collect();
        self.moved.retain(|_, at| at.elapsed() < SHARD_STAYS);
        let (healths, shards) = (heartbeats.healths(), 0..self.homes.len());
        let limits = Limits {
            negligible: self.negligible,
            may_move: shards.map(|shard| !self.moved.contains_key(&shard)).collect(),
            room: self
                .servers
                .iter()
                .map(|id| healths.get(id).map_or(0, |it| it.spare_bytes) as f64)
                .collect(),
        };
        Some(weights::swaps(&self.homes, &lasting, limits)).filter(|it| !it.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use disco_proto::internal::{HeartbeatResponse, ShardWeight};

    use super::*;

    async fn read(balancer: &mut Balancer, calls: [f64; 4]) -> Option<Vec<(usize, usize)>> {
        let heartbeats = Heartbeats::default();
        tokio::time::advance(LOAD_WINDOW).await;
        assert_eq!(balancer.swaps(&heartbeats), None);
        for (shard, calls_per_second) in (0..).zip(calls) {
            let weights = vec![ShardWeight { shard, calls_per_second, bytes: 0 }];
            let answer = HeartbeatResponse { weights, ..Default::default() };
            heartbeats.hear(balancer.servers[balancer.homes[shard as usize]], &answer);
        }
        balancer.swaps(&heartbeats)
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_load_that_lasts_moves_shards_and_they_then_stay_a_while() {
        let (servers, homes) = ([1, 2].map(IncarnationId).into(), vec![0, 0, 1, 1]);
        let mut balancer = Balancer { servers, homes, ..Balancer::new(&Budget::new(256 << 20)) };
        let (first_hot, second_hot) = ([9e3, 9e3, 0.0, 0.0], [0.0, 0.0, 9e3, 9e3]);
        for burst in [first_hot, second_hot, first_hot] {
            assert_eq!(read(&mut balancer, burst).await, None);
        }
        assert_eq!(read(&mut balancer, first_hot).await, Some(vec![(0, 2)]));
        balancer.note_moved([0, 1]);
        assert_eq!(read(&mut balancer, first_hot).await, None);
        tokio::time::advance(SHARD_STAYS).await;
        assert!(read(&mut balancer, first_hot).await.is_some());
    }
}
