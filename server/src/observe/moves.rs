//! The latest changes of owner, as this server saw them in the records.

use std::collections::VecDeque;
use std::time::Duration;

use disco_coordinator::View;
use disco_coordinator::records::{MemberState, Owner};
use tokio::time::Instant;

const KEPT: usize = 16;
/// Shards that go the same way for the same cause, no further apart than this, are one move.
const TOGETHER: Duration = Duration::from_secs(3);

#[derive(Clone, Debug)]
pub struct Move {
    pub at: Instant,
    pub from: String,
    pub to: String,
    pub cause: &'static str,
    pub shards: u32,
}

#[derive(Default)]
pub struct Moves {
    /// For each shard: its last owner, and why that one gives it up, once that is known.
    owners: Vec<Option<(Owner, Option<&'static str>)>>,
    latest: VecDeque<Move>,
}

impl Moves {
    /// Newest first.
    pub fn latest(&self) -> Vec<Move> {
        self.latest.iter().cloned().collect()
    }

    pub fn follow(&mut self, view: &View) {
        self.owners.resize(view.shards.len(), None);
        for (index, shard) in view.shards.iter().enumerate() {
            let record = &shard.record;
            if let Some((former, cause)) = &mut self.owners[index] {
                let is_given_up =
                    record.owner_id().is_none_or(|id| id == former.id && record.moving.is_some());
                match view.members.get(&former.id).map(|seen| seen.member.state) {
                    Some(MemberState::Draining) => *cause = Some("drain"),
                    Some(MemberState::Leaving) => *cause = Some("stop"),
                    Some(MemberState::Active) if is_given_up => *cause = Some("rebalance"),
                    None if record.owner.is_none() => *cause = cause.or(Some("stop")),
                    _ => {}
                }
            }
            let Some(owner) = &record.owner else { continue };
            if self.owners[index].as_ref().is_some_and(|(former, _)| former.id == owner.id) {
                continue;
            }
            if let Some((former, cause)) = self.owners[index].replace((owner.clone(), None)) {
                let needs_its_log = record.log.is_some_and(|at| at.log == former.id);
                let cause = cause.filter(|_| !needs_its_log).unwrap_or("failover");
                self.add(Move {
                    at: Instant::now(),
                    from: former.address,
                    to: owner.address.clone(),
                    cause,
                    shards: 1,
                });
            }
        }
    }

    fn add(&mut self, mut new: Move) {
        let is_same = |old: &Move| {
            (&old.from, &old.to, old.cause) == (&new.from, &new.to, new.cause) && new.at - old.at <= TOGETHER
        };
        let same = self.latest.iter().position(is_same).and_then(|index| self.latest.remove(index));
        new.shards += same.map_or(0, |old| old.shards);
        self.latest.push_front(new);
        self.latest.truncate(KEPT);
    }
}
