//! Reads the changes that a poll asks for: from each shard's feed, or where that does not reach back, its history.

use std::mem;
use std::sync::Arc;

use disco_proto::ids::{ShardId, Version};
use disco_proto::v1::{Failure, Namespace, Poll, Polled};
use disco_storage::{Disk, Snapshot, View};

use crate::router::snapshot::Next;
use crate::shard::feed::{Feed, Page};
use crate::shard::host::{Host, Shard, scan};

/// A poll reads no more history than this, even if none of it was of the watched keys.
const HISTORY_READ_BYTES: usize = 1 << 20;
const ROW_OVERHEAD_BYTES: usize = 128;

pub(super) struct Reading<'a> {
    host: &'a Host,
    pub page: Page,
    /// The poll's shards that are here. One that has stopped is among them, since its last changes are nowhere else.
    shards: Vec<Position>,
    lacks_shards: bool,
    begins_now: bool,
    gap: bool,
    history_bytes: usize,
}

struct Position {
    shard: Arc<Shard>,
    asked: Version,
    reached: Version,
    /// The feed had nothing more when it was read.
    is_read: bool,
}

impl<'a> Reading<'a> {
    pub fn new(host: &'a Host, poll: &Poll, page: Page) -> Self {
        let position = |(index, &id): (usize, &u32)| {
            let shard = host.shard(ShardId(id))?;
            let asked = poll.positions.get(index).map_or_else(|| shard.feed.version(), |&at| Version(at));
            Some(Position { shard, asked, reached: asked, is_read: false })
        };
        let shards: Vec<_> = poll.shards.iter().enumerate().filter_map(position).collect();
        Self {
            host,
            page,
            lacks_shards: shards.len() < poll.shards.len(),
            shards,
            begins_now: poll.positions.is_empty(),
            gap: false,
            history_bytes: 0,
        }
    }

    pub fn feeds(&self) -> Vec<Arc<Feed>> {
        self.shards.iter().map(|it| it.shard.feed.clone()).collect()
    }

    /// Reads nothing, and only finds out whether the watch could go on.
    pub fn open(&mut self, namespace: &Namespace) {
        let (id, may_log) = (namespace.id, !self.host.log.is_closed());
        self.shards.retain_mut(|Position { shard, asked, reached, .. }| {
            let history = shard.with_machine(|machine| machine.history_after(id));
            // The history may have begun since the position was first taken.
            if self.begins_now {
                *asked = shard.feed.version();
                *reached = *asked;
            }
            self.gap |= !shard.feed.reaches(id, *asked) && history.is_none_or(|after| after > *asked);
            // A position from before the shard has switched its history on would not be as good as the user expects.
            history.is_some() || namespace.history_ms == 0 || !may_log
        });
    }

    /// Returns the indexes of the shards whose feeds do not reach back.
    pub fn read_feeds(&mut self) -> Vec<usize> {
        let mut too_old = Vec::new();
        for (index, Position { shard, reached, is_read, .. }) in self.shards.iter_mut().enumerate() {
            match shard.feed.read(*reached, || shard.clock.now(), &mut self.page) {
                Some(read) => (*reached, *is_read) = read,
                None => too_old.push(index),
            }
        }
        too_old
    }

    pub async fn read_history(&mut self, index: usize, disk: &Disk) -> Result<(), Failure> {
        if self.gap || self.page.is_full() || self.history_bytes >= HISTORY_READ_BYTES {
            return Ok(());
        }
        let Position { shard, reached, .. } = &mut self.shards[index];
        let failure = |refusal| Failure::from(Next::after(refusal, self.host, shard));
        let Some(snapshot) = shard.history_snapshot(self.page.namespace_id, *reached).map_err(failure)?
        else {
            self.gap = true;
            return Ok(());
        };
        let (snapshot, mut page, after) = (disk.hold(snapshot), mem::take(&mut self.page), *reached);
        let mut bytes = self.history_bytes;
        let fill = move || {
            (scan(&snapshot, |view| fill_page(view, &snapshot, after, &mut page, &mut bytes)), page, bytes)
        };
        let read;
        (read, self.page, self.history_bytes) = disk.blocking.run(fill).await;
        *reached = read.map_err(failure)?;
        Ok(())
    }

    /// Whether there is nothing to tell until a watched key changes.
    pub fn is_idle(&self) -> bool {
        let is_caught_up = |it: &Position| it.is_read && !it.shard.ends_at(it.reached);
        self.page.count == 0 && !self.gap && !self.lacks_shards && self.shards.iter().all(is_caught_up)
    }

    /// No watched key has changed up to these versions of the feeds.
    pub fn skip_to(&mut self, versions: &[Version]) {
        self.shards.iter_mut().zip(versions).for_each(|(it, &version)| it.reached = it.reached.max(version));
    }

    /// A position that no owner can have given out, if the lease still holds afterwards.
    pub fn first_ahead(&self) -> Option<(ShardId, Version)> {
        let ahead = self.shards.iter().find(|it| it.asked > it.shard.feed.version() && it.shard.is_serving());
        ahead.map(|it| (it.shard.id, it.asked))
    }

    pub fn into_reply(mut self) -> Polled {
        if self.page.overflows() {
            (self.gap, self.page.packed) = (true, Vec::new());
            self.shards.iter_mut().for_each(|it| it.reached = it.asked);
        }
        // The next owner may have gone further, and a watch that begins now must begin after that.
        self.shards
            .retain(|it| if self.begins_now { it.shard.is_serving() } else { !it.shard.ends_at(it.asked) });
        let (shards, positions) = self.shards.iter().map(|it| (it.shard.id.0, it.reached.0)).unzip();
        let Page { namespace_id, packed, .. } = self.page;
        Polled { namespace_id, shards, positions, events: packed.into(), gap: self.gap, ..Polled::default() }
    }
}

/// Returns how far it got. Blocks.
fn fill_page(
    view: &View<'_>,
    snapshot: &Snapshot,
    mut position: Version,
    page: &mut Page,
    bytes: &mut usize,
) -> disco_storage::Result<Version> {
    for row in view.history(page.namespace_id, position) {
        if page.is_full() || *bytes >= HISTORY_READ_BYTES {
            return Ok(position);
        }
        let changes;
        (position, changes) = row?;
        for write in &changes.writes {
            *bytes += write.size() + ROW_OVERHEAD_BYTES;
            page.offer(snapshot.shard(), position, changes.expired, write, || snapshot.moment.time);
        }
    }
    Ok(position.max(snapshot.moment.applied))
}
