//! Deletes the keys that are due, and the deadline rows that no key has any more.
//!
//! A put reads nothing, so it leaves behind the row of the deadline that its key had. Each row is therefore checked
//! against its key.

use bytes::Bytes;
use disco_proto::timing::EXPIRY_GATHER;
use disco_storage::log::Write;
use disco_storage::{Direction, Fetched, keys};
use tokio::time::{Instant, sleep};

use super::{BATCH_BYTES, Sweeper};
use crate::env::Point;
use crate::shard::host::Refusal;
use crate::shard::machine::Action;

/// After a full batch, a server rests for so many times as long as that took: when keys are due, and when none is.
const REST: (u32, u32) = (1, 4);

/// Deadline rows, in their order.
#[derive(Default)]
struct Batch {
    /// Those that are due, or that their keys do not have.
    rows: Vec<Bytes>,
    /// The keys of those, in order.
    fetched: Vec<Fetched>,
    /// Those of dropped namespaces, whose keys go with compaction.
    dropped: Vec<Bytes>,
    /// How many are in use.
    kept: u64,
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
        let clock = &self.shard.clock;
        loop {
            let due = clock.take_due().await;
            match self.sweep(keys::deadline(due, b""), Reach::Due).await {
                Ok(batch) => {
                    batch
                        .next
                        .as_deref()
                        .and_then(keys::parse_deadline)
                        .inspect(|(next, _)| clock.note_deadline(*next));
                    if !batch.is_full {
                        sleep(EXPIRY_GATHER).await;
                    }
                }
                Err(refusal) => {
                    clock.note_deadline(due);
                    self.back_off(refusal).await;
                }
            }
        }
    }

    /// A key that is put again and again with a long lifetime would otherwise fill the disk with rows. A walk through
    /// all of them waits for as many writes as there were rows in use, which bounds both their number and its cost.
    pub(super) async fn prune(&self) {
        let (mut next_at, mut drops_seen) = (0, 0);
        loop {
            self.shard.prune.notified().await;
            let work = self.shard.with_machine(|machine| machine.work());
            let drops = self.owner.view().get().namespaces.record.drops();
            if self.shard.clock.has_deadlines() && (work >= next_at || drops != drops_seen) {
                (next_at, drops_seen) = (work + self.walk().await.max(self.batch_rows() as u64), drops);
            }
        }
    }

    /// Returns how many rows are in use.
    async fn walk(&self) -> u64 {
        let (mut from, mut kept) = (Some(Bytes::from_static(keys::DEADLINES)), 0);
        while let Some(start) = from.clone() {
            match self.sweep(start, Reach::All).await {
                Ok(batch) => (from, kept) = (batch.next, kept + batch.kept),
                Err(refusal) => self.back_off(refusal).await,
            }
        }
        // The next deadline may be gone, and with it the reason to log the time.
        self.shard.clock.note_deadline(0);
        kept
    }

    /// Deals with one batch. The shards of a server take turns, so that callers keep most of its time.
    async fn sweep(&self, start: Bytes, reach: Reach) -> Result<Batch, Refusal> {
        let (turns, rest) =
            if reach == Reach::Due { (&self.owner.expiries, REST.0) } else { (&self.owner.trims, REST.1) };
        let (turn, began) = (turns.acquire().await, Instant::now());
        let mut batch = self.find(start, reach).await?;
        let is_empty = batch.rows.is_empty() && batch.dropped.is_empty();
        if !batch.dropped.is_empty() {
            self.write(Action::Write(batch.dropped.drain(..).map(Write::delete).collect()), &[])?;
        }
        if !batch.rows.is_empty() {
            self.write(Action::Expire(std::mem::take(&mut batch.rows)), &batch.fetched)?;
            self.owner.host.log.hurry();
            self.owner.host.hook.reach(Point::ExpiryQueued);
        }
        if batch.is_full {
            sleep(began.elapsed() * rest).await;
        }
        drop(turn);
        if !is_empty {
            self.sync().await;
        }
        Ok(batch)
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
                if keys::namespace_of(key).is_some_and(|id| view.namespaces.record.is_dropped(id)) {
                    batch.dropped.push(row);
                    continue;
                }
                let fetched = instance.fetch_in_passing(row.slice_ref(key))?;
                if deadline > now && fetched.record.as_ref().is_some_and(|it| it.deadline == Some(deadline)) {
                    batch.kept += 1;
                } else {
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
