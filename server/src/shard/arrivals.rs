//! Notices the shards that the master gives to this incarnation, or is about to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use disco_coordinator::backend::Op;
use disco_coordinator::records::{self, Move, Record};
use disco_proto::ids::{Epoch, ShardId};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::Chore;
use super::pins::PinWatch;
use super::takeover::{self, Grant};
use crate::incarnation::Incarnation;
use crate::points::Point;

/// The master grants many shards in one transaction, but they may come into view one by one.
const GATHER: Duration = Duration::from_millis(5);
const RETRY_DELAY: Duration = Duration::from_millis(100);
const LOCAL_FAILURE_PAUSE: Duration = Duration::from_secs(2);

pub async fn accept_shards(incarnation: Arc<Incarnation>) {
    let (node, me) = (&incarnation.node, incarnation.id());
    let mut taken = vec![Epoch::default(); node.config.shards as usize];
    let warming = Arc::new(Mutex::new(BTreeSet::new()));
    let mut generation = node.view.get().namespaces.record.generation;
    let mut gathered = false;
    let mut pins = PinWatch::default();
    loop {
        let (view, changed) = node.view.observe();
        let granted = view.shard_records().filter(|(id, shard)| {
            shard.record.owner_id() == Some(me)
                && shard.record.epoch > taken[id.0 as usize]
                && !incarnation.is_releasing()
        });
        let grants: Vec<_> = granted.map(|(id, shard)| Grant { id, record: shard.record.clone() }).collect();
        if !std::mem::take(&mut gathered) && grants.iter().any(|grant| grant.record.log.is_some()) {
            sleep(GATHER).await;
            gathered = true;
            continue;
        }
        let mut by_log = BTreeMap::<_, Vec<_>>::new();
        for grant in grants {
            taken[grant.id.0 as usize] = grant.record.epoch;
            by_log.entry(grant.record.log.map(|at| at.log).ok_or(grant.id)).or_default().push(grant);
        }
        for grants in by_log.into_values() {
            incarnation.spawn(|incarnation| takeover::take_over(incarnation, grants));
        }

        for (id, shard) in view.shard_records() {
            match shard.record.moving {
                Some(Move { warm: true, .. }) => {
                    incarnation.shard(id).iter().for_each(|shard| shard.wake.notify_one())
                }
                Some(Move { to, .. }) if to == me && warming.lock().insert(id) => {
                    let warming = warming.clone();
                    incarnation.spawn(|incarnation| async move {
                        warm_up(&incarnation, id).await;
                        warming.lock().remove(&id);
                    });
                }
                _ => {}
            }
        }
        pins.wake_owners(&incarnation, &view);
        if std::mem::replace(&mut generation, view.namespaces.record.generation) != generation {
            incarnation.all_shards().iter().for_each(|shard| shard.request(Chore::Tidy));
        }
        changed.await;
    }
}

/// Copies a shard's tables, and then tells its owner to release it. Copying is only a head start, and may fail.
async fn warm_up(incarnation: &Incarnation, id: ShardId) {
    let (node, cold) = (&incarnation.node, Move { to: incarnation.id(), warm: false });
    let checkpoint = node.view.get().shard(id).checkpoint;
    if let Some(checkpoint) = checkpoint
        && let Err(error) = node.storage.warm(id, checkpoint).await
    {
        tracing::debug!(shard = %id, "warming up was cut short: {error}");
        // A takeover would fail here too, so the shard is better off where it is. The move is tried again.
        if let disco_storage::Error::Local { .. } = error {
            tracing::warn!(shard = %id, "cannot take it in: {error}");
            return sleep(LOCAL_FAILURE_PAUSE).await;
        }
    }
    incarnation.reach(Point::MoveWarmed);
    loop {
        let (view, changed) = node.view.observe();
        let current = &view.shards[id.0 as usize];
        if current.record.moving != Some(cold) {
            return;
        }
        let record = records::Shard { moving: Some(Move { warm: true, ..cold }), ..current.record.clone() };
        let set = Op::Set(records::Shard::key(id), current.revision, record.encode());
        let _ = node.env.coordinator.commit(vec![incarnation.membership.still_member(), set]).await;
        let _ = timeout(RETRY_DELAY, changed).await;
    }
}
