//! Decides which shards get a new owner, and which should move.

use std::collections::BTreeSet;
use std::time::Duration;

use disco_coordinator::backend::Op;
use disco_coordinator::records::{Member, MemberState, Move, Owner, Record, Shard};
use disco_coordinator::{Sighting, View};
use disco_proto::ids::IncarnationId;
use disco_proto::timing::{DISK_SLOW, FIRST_PENALTY, SERVERS_GATHER};

use super::{MasterTxn, Situation, ring};
use crate::env::Point;

/// Of the penalty for being evicted again and again.
const MAX_DOUBLINGS: u32 = 5;

/// A member that may be given shards.
pub type Receiver<'a> = (IncarnationId, &'a Sighting);

pub fn decide(view: &View, receivers: &[Receiver]) -> Option<MasterTxn> {
    let receiver = |id: IncarnationId| receivers.iter().position(|(receiver, _)| *receiver == id);
    let state_of = |id: IncarnationId| view.members.get(&id).map(|seen| seen.member.state);
    let live_owner = |shard: &Shard| shard.owner_id().filter(|&id| state_of(id).is_some());

    // The shards of an owner in doubt stay as they are until it recovers or is evicted, and so does the balance.
    let in_doubt = |id| {
        receiver(id).is_none() && !matches!(state_of(id), Some(MemberState::Draining | MemberState::Leaving))
    };
    let movable: Vec<_> =
        view.shard_records().filter(|(_, shard)| !live_owner(&shard.record).is_some_and(in_doubt)).collect();
    let homes = movable.iter().map(|(id, shard)| {
        let target = shard.record.moving.and_then(|moving| receiver(moving.to));
        (*id, target.or_else(|| receiver(shard.record.owner_id()?)))
    });
    let addresses: Vec<_> = receivers.iter().map(|(_, seen)| seen.member.address.as_str()).collect();
    let homes = ring::place(&homes.collect::<Vec<_>>(), &addresses, movable.len() == view.shards.len());

    let (mut grants, mut moves) = (Vec::new(), Vec::new());
    let (mut gone, mut given) = (BTreeSet::new(), BTreeSet::new());
    for ((id, shard), home) in movable.into_iter().zip(homes) {
        let (to, mut record) = (receivers[home].0, shard.record.clone());
        let list = match live_owner(&record) {
            None => {
                gone.extend(record.owner_id());
                given.insert(to);
                let owner = Some(Owner { id: to, address: addresses[home].to_owned() });
                record = Shard { epoch: record.epoch.next(), owner, moving: None, ..record };
                &mut grants
            }
            Some(owner) if record.moving.map_or(owner, |moving| moving.to) == to => continue,
            Some(owner) => {
                record.moving = (owner != to).then_some(Move { to, warm: false });
                &mut moves
            }
        };
        list.push(Op::Set(Shard::key(id), shard.revision, record.encode()));
    }
    // Grants end an outage, so they do not share a transaction with records that their owners are writing.
    if grants.is_empty() {
        let message = format!("moving {} shards", moves.len());
        return (!moves.is_empty())
            .then(|| MasterTxn::new(moves).logged_as(message).reaching(Point::MasterPlannedMoves));
    }
    let message = (!gone.is_empty()).then(|| format!("gave {} shards to new owners", grants.len()));
    // A lease that merely lapsed is not enough: the old owner's record must be gone.
    grants.extend(gone.into_iter().map(|id| Op::Absent(Member::key(id))));
    grants.extend(given.into_iter().map(|id| Op::Exists(Member::key(id))));
    Some(MasterTxn { message, ..MasterTxn::new(grants).reaching(Point::MasterGranted) })
}

/// `None` if there are none, or if it is too early to tell.
pub fn receivers<'a>(&Situation { lease, view, healths, .. }: &Situation<'a>) -> Option<Vec<Receiver<'a>>> {
    let mut fit = Vec::new();
    // An old server may have joined during an upgrade. The master's record fences every grant, so its format rules (I13).
    let may_own = |member: &Member| {
        member.state == MemberState::Active && member.newest_format >= view.master.record.format
    };
    for (&id, seen) in view.members.iter().filter(|(_, seen)| may_own(&seen.member)) {
        let health = healths.get(&id).filter(|health| health.ever_answered || health.missed > 0)?;
        let renews = lease.now() < seen.renewed + lease.length();
        if health.ever_answered && health.missed < 2 && health.stalled < DISK_SLOW && renews {
            fit.push((id, seen));
        }
    }
    // Of two incarnations at one address, the later is the one that answers there.
    fit.sort_by_key(|(_, seen)| (&seen.member.address, std::cmp::Reverse(seen.joined)));
    fit.dedup_by_key(|(_, seen)| &seen.member.address);

    let is_cold = view
        .shards
        .iter()
        .all(|shard| shard.record.owner_id().is_none_or(|id| !view.members.contains_key(&id)));
    if fit.is_empty() || (is_cold && fit.iter().all(|(_, seen)| lease.now() < seen.joined + SERVERS_GATHER)) {
        return None;
    }
    let is_trusted = |(id, seen): &Receiver| {
        let evictions =
            view.ledger.record.evictions.get(&seen.member.address).map_or(0, |evictions| evictions.count);
        let penalty = evictions
            .checked_sub(2)
            .map_or(Duration::ZERO, |more| FIRST_PENALTY * (1 << more.min(MAX_DOUBLINGS)));
        lease.now() >= seen.joined + penalty
            || view.shards.iter().any(|shard| shard.record.owner_id() == Some(*id))
    };
    if !is_cold && fit.iter().any(is_trusted) {
        fit.retain(is_trusted);
    }
    Some(fit)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use disco_coordinator::backend::Revision;
    use disco_coordinator::records::{Ledger, Master, Namespaces, Versioned};
    use disco_coordinator::{BootClock, Lease};
    use disco_proto::ids::Format;
    use disco_proto::timing::MAX_LEASE;

    use super::*;
    use crate::master::heartbeats::Health;

    fn versioned<T>(record: T) -> Versioned<T> {
        Versioned { revision: Revision::FIRST, record }
    }

    #[test]
    fn an_old_server_gets_shards_only_before_the_upgrade() {
        let lease = Lease::new(Arc::new(BootClock), MAX_LEASE);
        let member = |newest_format: Format| {
            let (address, state) = (format!("s{newest_format}"), MemberState::Active);
            let member = Member {
                address,
                pid: 1,
                state,
                namespaces_seen: 0,
                newest_format,
                lock: None,
                etcd_url: None,
            };
            let seen =
                Sighting { member, revision: Revision::FIRST, joined: Duration::ZERO, renewed: lease.now() };
            (IncarnationId(newest_format.0.into()), seen)
        };
        let members = [Format::FIRST, Format::NEWEST].map(member);
        let healths = members
            .iter()
            .map(|(id, _)| (*id, Health { ever_answered: true, ..Health::default() }))
            .collect();
        let receivers_at = |format| {
            let namespaces =
                Namespaces { format, upgrading: false, generation: 0, next_id: 1, list: Vec::new() };
            let view = View {
                master: versioned(Master { format, holder: None }),
                ledger: Arc::new(versioned(Ledger::default())),
                namespaces: Arc::new(versioned(namespaces)),
                members: Arc::new(members.clone().into()),
                shards: [versioned(Shard::default())].into(),
            };
            let situation = Situation { me: IncarnationId(2), lease: &lease, view: &view, healths: &healths };
            Vec::from_iter(receivers(&situation).unwrap().into_iter().map(|(id, _)| id.0))
        };
        assert_eq!((receivers_at(Format::FIRST), receivers_at(Format::NEWEST)), (vec![1, 2], vec![2]));
    }
}
