//! Decides whom to evict, and when the master itself is the problem.
//!
//! The master deletes a member record only once a whole lease has passed since it first saw the last renewal, and
//! only at that revision. So "its record is gone" proves that an incarnation holds no lease.

use disco_coordinator::backend::Op;
use disco_coordinator::records::{Master, Member, MemberState, Record, Singleton};
use disco_coordinator::{Sighting, View};
use disco_proto::ids::IncarnationId;
use disco_proto::timing::{DISK_EVICT, DISK_SLOW, HEARTBEATS_TO_EVICT, TICKS_TO_FORGIVE, Timing};

use super::heartbeats::Health;
use super::{MasterTxn, Situation};
use crate::env::Point;

pub fn decide(situation: &Situation) -> Option<MasterTxn> {
    remove_expired(situation).or_else(|| revoke_one(situation))
}

fn remove_expired(&Situation { me, lease, view, .. }: &Situation) -> Option<MasterTxn> {
    let expired = view.members.iter().filter(|&(&id, seen)| match seen.member.state {
        _ if id == me => false,
        MemberState::Revoked => lease.has_outlasted(seen.renewed),
        MemberState::Active | MemberState::Draining | MemberState::Leaving => {
            lease.finds_silent(seen.renewed)
        }
    });
    let mut ledger = view.ledger.record.clone();
    let (mut ops, mut addresses) = (Vec::new(), Vec::new());
    for (&id, seen) in expired {
        ops.push(Op::Delete(Member::key(id), seen.revision));
        addresses.push(seen.member.address.as_str());
        ledger.count_eviction(&seen.member.address);
    }
    if ops.is_empty() {
        return None;
    }
    ops.push(ledger.set(view.ledger.revision));
    Some(
        MasterTxn::new(ops)
            .logged_as(format!("evicted {}", addresses.join(", ")))
            .reaching(Point::MasterEvicted),
    )
}

/// Servers that still renew are revoked one at a time, so that a fault of the master's cannot empty the cluster.
fn revoke_one(&Situation { me, lease, view, healths }: &Situation) -> Option<MasterTxn> {
    if !lease.is_steady() || view.members.values().any(|seen| seen.member.state == MemberState::Revoked) {
        return None;
    }
    let owns_shards = |id| view.shards.iter().any(|shard| shard.record.owner_id() == Some(id));
    let renewing: Vec<(IncarnationId, &Sighting, &Health)> = (view.members.iter())
        .filter_map(|(&id, seen)| Some((id, seen, healths.get(&id)?)))
        .filter(|&(id, _, health)| health.ever_answered || owns_shards(id))
        .filter(|(_, seen, _)| lease.now() < seen.renewed + lease.length() / 2)
        .collect();
    // A server that died is not cut off: it has not renewed since it stopped answering.
    let is_cut_off = |seen: &Sighting, health: &Health| {
        health.missed >= HEARTBEATS_TO_EVICT && seen.renewed > health.missing_since + lease.length() / 5
    };
    // A member answers the heartbeat that asks it to sync before it has.
    let lately = DISK_SLOW + Timing { lease: lease.length() }.heartbeat();
    let mount_works =
        |except| renewing.iter().any(|&(id, _, health)| id != except && health.has_synced_within(lately));
    let (id, seen, why) =
        renewing.iter().filter(|&&(id, ..)| owns_shards(id)).find_map(|&(id, seen, health)| {
            let stalled = health.missed == 0 && health.stalled >= DISK_EVICT && mount_works(id);
            let why =
                if stalled { "waits for a disk while others do not" } else { "does not answer heartbeats" };
            (stalled || is_cut_off(seen, health)).then_some((id, seen, why))
        })?;
    let unreachable = renewing.iter().filter(|(_, _, health)| health.missed >= 2).count();
    if id == me || unreachable * 2 > renewing.len() {
        let message = "stepping down, since the trouble seems to be this server's".to_owned();
        return (renewing.len() > 1).then(|| {
            MasterTxn::new(vec![Master { holder: None, ..view.master.record }.set(view.master.revision)])
                .logged_as(message)
        });
    }
    let revoked = Member { state: MemberState::Revoked, ..seen.member.clone() };
    let message = format!("revoked the lease of {}, which {why}", seen.member.address);
    let revoke = Op::Set(Member::key(id), seen.revision, revoked.encode());
    Some(MasterTxn::new(vec![revoke]).logged_as(message).reaching(Point::MasterRevoked))
}

pub fn raise_tick(view: &View) -> MasterTxn {
    let mut ledger = view.ledger.record.clone();
    ledger.tick += 1;
    ledger.evictions.retain(|_, evictions| evictions.last_tick + TICKS_TO_FORGIVE > ledger.tick);
    MasterTxn::new(vec![ledger.set(view.ledger.revision)])
}
