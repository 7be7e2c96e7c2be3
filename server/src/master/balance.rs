//! What the master does while every shard is at rest: it names standbys, and evens out load and size.

use std::collections::BTreeMap;
use std::time::Duration;

use disco_coordinator::backend::Op;
use disco_coordinator::records::{Move, Record, Shard};
use disco_proto::ids::{IncarnationId, ShardId};
use disco_proto::timing::{LOAD_WINDOW, SHARD_STAYS, SLOW_RETRY};
use disco_storage::Budget;
use tokio::time::Instant;

use super::heartbeats::Heartbeats;
use super::weights::{self, Weight};
use super::{MasterTxn, Situation, placement, ring};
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

    pub fn decide(&mut self, situation: &Situation, heartbeats: &Heartbeats) -> Option<MasterTxn> {
        let (view, receivers) = (situation.view, placement::receivers(situation)?);
        let servers: Vec<_> = receivers.iter().map(|(id, _)| *id).collect();
        let home = |shard: &Shard| {
            servers.iter().position(|&id| shard.owner_id() == Some(id) && shard.moving.is_none())
        };
        let homes: Vec<_> = view.shards.iter().map(|shard| home(&shard.record)).collect::<Option<_>>()?;
        if (&servers, &homes) != (&self.servers, &self.homes) {
            let addresses: Vec<_> = receivers.iter().map(|(_, seen)| seen.member.address.as_str()).collect();
            let standbys = if servers.len() > 1 { ring::standbys(&homes, &addresses) } else { Vec::new() };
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
        let message = format!("moving {} shards to even out load and size", 2 * swaps.len());
        let shards = swaps.iter().flat_map(|&(a, b)| [a, b]).collect();
        let txn = MasterTxn { weighed: shards, ..MasterTxn::new(moves.collect()) };
        Some(txn.logged_as(message).reaching(Point::MasterWeighed))
    }

    /// Only what two readings in a row have shown counts, so that a burst moves nothing.
    fn swaps(&mut self, heartbeats: &Heartbeats) -> Option<Vec<(usize, usize)>> {
        if Instant::now() < self.next_reading {
            return None;
        }
        self.next_reading = Instant::now() + self.period;
        let owners = self.homes.iter().map(|&home| self.servers[home]);
        let earlier = std::mem::replace(&mut self.last_reading, heartbeats.weights(owners))?;
        let readings = earlier.iter().zip(self.last_reading.as_ref()?);
        let lasting: Vec<_> = readings.map(|(a, b)| [0, 1].map(|kind| a[kind].min(b[kind]))).collect();
        self.moved.retain(|_, at| at.elapsed() < SHARD_STAYS);
        let may_move = (0..self.homes.len()).map(|shard| !self.moved.contains_key(&shard)).collect();
        Some(weights::swaps(&self.homes, &lasting, self.negligible, may_move)).filter(|it| !it.is_empty())
    }

    /// Call it once their moves are committed.
    pub fn note_moved(&mut self, shards: Vec<usize>) {
        self.moved.extend(shards.into_iter().map(|shard| (shard, Instant::now())));
    }
}

#[cfg(test)]
mod tests {
    use disco_proto::internal::{HeartbeatResponse, ShardWeight};

    use super::*;

    /// The first server has shards 0 and 1, and the second 2 and 3.
    async fn read(balancer: &mut Balancer, calls: [f64; 4]) -> Option<Vec<(usize, usize)>> {
        let heartbeats = Heartbeats::default();
        for (shard, calls_per_second) in (0..).zip(calls) {
            let weights = vec![ShardWeight { shard, calls_per_second, bytes: 0 }];
            let answer = HeartbeatResponse { weights, ..Default::default() };
            heartbeats.hear(balancer.servers[shard as usize / 2], &answer);
        }
        tokio::time::advance(LOAD_WINDOW).await;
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
        balancer.note_moved(vec![0, 1]);
        assert_eq!(read(&mut balancer, first_hot).await, None);
        tokio::time::advance(SHARD_STAYS).await;
        assert!(read(&mut balancer, first_hot).await.is_some());
    }
}
