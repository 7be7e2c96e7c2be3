//! Deletes the keys that are due, and the deadline rows that no key needs any more.
//!
//! A row says only that its key may be due. Since a put reads no disk, the key may be gone by then, have another
//! deadline or none, or have several rows. So each is checked against its key.

use std::mem;

use bytes::Bytes;
use disco_etcd::messages::LeaseId;
use disco_etcd::messages::commands::command::Kind;
use disco_proto::timing::{EXPIRY_GATHER, EXPIRY_SLICE};
use disco_storage::log::Write;
use disco_storage::revisions::rows;
use disco_storage::{Direction, Fetched, keys};
use tokio::time::{Instant, sleep, timeout_at};

use super::turn::Turn;
use super::{BATCH_BYTES, Sweeper};
use crate::env::Point;
use crate::shard::host::{Awaited, Refusal};
use crate::shard::machine::Action;

/// After a batch of a walk, a server rests for so many times as long as that took.
const WALK_REST: u32 = 4;
/// After a whole walk, a shard waits so many times as long, or until it has got so many new rows for each key.
const NEXT_WALK: (u32, u64) = (50, 4);

/// Deadline rows, in their order.
#[derive(Default)]
struct Batch {
    /// Those that are due, or not at their keys' deadlines.
    rows: Vec<Bytes>,
    /// The keys of those, in order.
    fetched: Vec<Fetched>,
    /// Those of dropped namespaces, whose keys go with compaction.
    dropped: Vec<Bytes>,
    /// How many have a key with a lifetime.
    in_use: u64,
    /// The first row that it did not look at.
    next: Option<Bytes>,
    is_full: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Reach {
    Due,
    All,
}

impl Sweeper {
    pub(super) async fn expire(&self) {
        let (clock, mut _earlier_claims) = (&self.shard.clock, Awaited::default());
        loop {
            let (due, mut claims) = (clock.take_due().await, Awaited::default());
            let Batch { next, is_full, .. } =
                self.sweep(keys::deadline(due, b""), Reach::Due, &mut claims).await;
            // They keep transactions off the locked keys that it has left, until the next sweep.
            _earlier_claims = claims;
            next.as_deref().and_then(keys::parse_deadline).inspect(|(next, _)| clock.note_deadline(*next));
            if !is_full {
                sleep(EXPIRY_GATHER).await;
            }
        }
    }

    /// Walks through all rows now and then, or those of keys with long lifetimes would stay long after their keys.
    pub(super) async fn prune(&self) {
        let (mut next_time, mut next_count) = (Instant::now(), 0);
        loop {
            self.shard.prune.notified().await;
            let (began, added) =
                (Instant::now(), self.shard.with_machine(|machine| machine.deadline_rows_added()));
            if !self.shard.clock.has_deadlines() {
                continue;
            }
            if began < next_time && added < next_count {
                // The request stands, but a newer one may find enough rows sooner.
                let _ = timeout_at(next_time, self.shard.prune.notified()).await;
                self.shard.prune.notify_one();
                continue;
            }
            let Batch { in_use, .. } =
                self.sweep(Bytes::from_static(keys::DEADLINES), Reach::All, &mut Awaited::default()).await;
            next_time = Instant::now() + began.elapsed() * NEXT_WALK.0;
            next_count = added + in_use.max(self.batch_rows() as u64) * NEXT_WALK.1;
            // The next deadline may be gone, and with it the reason to log the time.
            self.shard.clock.note_deadline(0);
        }
    }

    /// Returns its last batch, with the rows in use of all. It waits for the log only at the end, so that it keeps up with
    /// writers who have many calls in flight.
    async fn sweep(&self, mut start: Bytes, reach: Reach, claims: &mut Awaited) -> Batch {
        let (mut in_use, began) = (0, Instant::now());
        loop {
            // A walk never comes back to a locked key.
            if reach == Reach::All {
                claims.drop_claims();
            }
            let may_go_on = reach == Reach::All || began.elapsed() < EXPIRY_SLICE;
            match self.sweep_batch(start.clone(), reach, claims).await {
                Ok(Batch { next: Some(next), is_full: true, in_use: more, .. }) if may_go_on => {
                    (start, in_use) = (next, in_use + more)
                }
                Ok(last) => {
                    self.sync().await;
                    return Batch { in_use: in_use + last.in_use, ..last };
                }
                Err(refusal) => self.back_off(refusal).await,
            }
        }
    }

    /// The shards of a server take turns, so that callers keep most of its time.
    async fn sweep_batch(&self, start: Bytes, reach: Reach, claims: &mut Awaited) -> Result<Batch, Refusal> {
        let turns = if reach == Reach::Due { &self.owner.expiries } else { &self.owner.trims };
        let mut turn = Turn::take(turns).await;
        let due = keys::parse_deadline(&start).map_or(0, |(due, _)| due);
        let mut batch = self.find(start, reach).await?;
        if !batch.dropped.is_empty() {
            self.write(Action::Write(batch.dropped.drain(..).map(Write::delete).collect()))?;
        }
        // A lease may wait for a long scan of its namespace, which must not stop the other shards.
        turn.lend_if_slow(Box::pin(self.expire_leases(&batch.fetched))).await?;
        self.write_unlocked(mem::take(&mut batch.rows), &batch.fetched, claims)?;
        match reach {
            Reach::Due if batch.is_full => self.rest(turn.began, due).await,
            Reach::Due => {}
            Reach::All => sleep(turn.began.elapsed() * WALK_REST).await,
        }
        Ok(batch)
    }

    /// Each goes in a revision of its own, with its keys.
    async fn expire_leases(&self, fetched: &[Fetched]) -> Result<(), Refusal> {
        let now = self.shard.clock.now();
        for Fetched { key, record, .. } in fetched {
            if let Some(id) = rows::parse_lease(key)
                && let Some(namespace_id) = keys::namespace_of(key).and_then(keys::user_of)
                && record.as_ref().and_then(|record| record.deadline).is_some_and(|deadline| deadline <= now)
            {
                match self.write_etcd(namespace_id, Kind::Expire(LeaseId { id })).await {
                    // Its namespace is being dropped, and must hold up no other.
                    Err(Refusal::Final(_)) => {}
                    written => written?,
                }
            }
        }
        Ok(())
    }

    /// Leaves the keys that transactions have locked to a later sweep, so that they hold up no other key.
    fn write_unlocked(
        &self,
        mut rows: Vec<Bytes>,
        fetched: &[Fetched],
        claims: &mut Awaited,
    ) -> Result<(), Refusal> {
        while !rows.is_empty() {
            let locked =
                match self.shard.write_own(&self.owner.host, Action::Expire(rows.clone()), fetched, claims) {
                    Err(Refusal::Locked(key)) => key,
                    written => return written.map(|()| self.owner.host.hook.reach(Point::ExpiryQueued)),
                };
            rows.retain(|row| {
                let left = keys::parse_deadline(row).filter(|(_, key)| *key == locked);
                left.inspect(|(deadline, _)| self.shard.clock.note_deadline(*deadline)).is_none()
            });
        }
        Ok(())
    }

    async fn find(&self, start: Bytes, reach: Reach) -> Result<Batch, Refusal> {
        let (instance, view, most) =
            (self.shard.instance.clone(), self.owner.view().get(), self.batch_rows());
        self.scan(move |rows, snapshot| {
            let (mut batch, mut bytes, now) = (Batch::default(), 0, snapshot.moment.time);
            let end = keys::after_prefix(keys::DEADLINES);
            for (seen, row) in rows.rows(&start, end.as_deref(), Direction::Forward).enumerate() {
                // A copy, since a key may share its allocation with a whole block.
                let row = Bytes::copy_from_slice(&row?.0);
                let Some((deadline, key)) = keys::parse_deadline(&row) else { continue };
                batch.is_full = seen == most || bytes >= BATCH_BYTES;
                if batch.is_full || (reach == Reach::Due && deadline > now) {
                    batch.next = Some(row);
                    break;
                }
                bytes += row.len();
                let of_a_user = keys::namespace_of(key).and_then(keys::user_of);
                if of_a_user.is_some_and(|id| view.namespaces.record.is_dropped(id)) {
                    batch.dropped.push(row);
                    continue;
                }
                let fetched = instance.fetch_in_passing(row.slice_ref(key))?;
                let its_own = fetched.record.as_ref().and_then(|record| record.deadline);
                batch.in_use += u64::from(its_own.is_some());
                if deadline <= now || its_own != Some(deadline) {
                    batch.fetched.push(fetched);
                    batch.rows.push(row);
                }
            }
            batch.fetched.sort_by(|a, b| a.key.cmp(&b.key));
            Ok(batch)
        })
        .await
    }
}
