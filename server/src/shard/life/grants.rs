//! Notices the shards that the master gives to this incarnation, or is about to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use disco_coordinator::backend::Op;
use disco_coordinator::records::{self, Move, Record};
use disco_proto::ids::{Epoch, ShardId};
use disco_proto::timing::{GRANTS_GATHER, LONG_RETRY, RETRY};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::Owner;
use super::pins::PinWatch;
use super::replay::Grant;
use super::takeover;
use crate::env::Point;

pub async fn follow(owner: Arc<Owner>) {
    let (me, first) = (owner.id(), owner.view().get());
    let mut taken = vec![Epoch::default(); first.shards.len()];
    let warming = Arc::new(Mutex::new(BTreeSet::new()));
    let mut generation = first.namespaces.record.generation;
    let mut gathered = false;
    let mut pins = PinWatch::default();
    loop {
        let (view, changed) = owner.view().observe();
        let granted = view.shard_records().filter(|(id, shard)| {
            shard.record.owner_id() == Some(me)
                && shard.record.epoch > taken[id.0 as usize]
                && !owner.is_releasing()
        });
        let grants: Vec<_> = granted.map(|(id, shard)| Grant { id, record: shard.record.clone() }).collect();
        if !std::mem::take(&mut gathered) && grants.iter().any(|grant| grant.record.log.is_some()) {
            sleep(GRANTS_GATHER).await;
            gathered = true;
            continue;
        }
        let mut by_log = BTreeMap::<_, Vec<_>>::new();
        for grant in grants {
            taken[grant.id.0 as usize] = grant.record.epoch;
            by_log.entry(grant.record.log.map(|at| at.log).ok_or(grant.id)).or_default().push(grant);
        }
        for grants in by_log.into_values() {
            owner.host.tasks.spawn(takeover::take_over(owner.clone(), grants));
        }

        for (id, shard) in view.shard_records() {
            match shard.record.moving {
                Some(Move { warm: true, .. }) => {
                    owner.host.shard(id).iter().for_each(|shard| shard.wake.notify_one())
                }
                Some(Move { to, .. }) if to == me && warming.lock().insert(id) => {
                    let (warmer, warming) = (owner.clone(), warming.clone());
                    owner.host.tasks.spawn(async move {
                        warm_up(&warmer, id).await;
                        warming.lock().remove(&id);
                    });
                }
                _ => {}
            }
        }
        pins.wake_shards(&owner.host, &view);
        if std::mem::replace(&mut generation, view.namespaces.record.generation) != generation {
            owner.host.all_shards().iter().for_each(|shard| shard.reclaim());
            owner.namespaces_changed.notify_waiters();
            let routing = owner.host.cluster.routing.get();
            owner.host.waiters.wake_namespaces(|id| routing.namespace(id).is_err());
        }
        changed.await;
    }
}

/// Copies a shard's tables, and then tells its owner to release it. Copying is only a head start, and may fail.
async fn warm_up(owner: &Owner, id: ShardId) {
    let cold = Move { to: owner.id(), warm: false };
    let checkpoint = owner.view().get().shard(id).checkpoint;
    if let Some(checkpoint) = checkpoint
        && let Err(error) = owner.storage.warm(id, checkpoint).await
    {
        tracing::debug!(shard = %id, "warming up was cut short: {error}");
        // A takeover would fail here too, so the shard is better off where it is. The move is tried again.
        if let disco_storage::Error::Local { .. } = error {
            tracing::warn!(shard = %id, "cannot take it in: {error}");
            return sleep(LONG_RETRY).await;
        }
    }
    owner.host.hook.reach(Point::MoveWarmed);
    loop {
        let (view, changed) = owner.view().observe();
        let current = &view.shards[id.0 as usize];
        if current.record.moving != Some(cold) {
            return;
        }
        let record = records::Shard { moving: Some(Move { warm: true, ..cold }), ..current.record.clone() };
        let set = Op::Set(records::Shard::key(id), current.revision, record.encode());
        let _ = owner.membership.commit([set]).await;
        let _ = timeout(RETRY, changed).await;
    }
}
