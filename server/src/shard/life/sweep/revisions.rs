//! Compacts the revisions that are older than their namespace's history, and deletes the rows of compacted ones.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_etcd::messages::CompactionRequest;
use disco_etcd::messages::commands::command::Kind;
use disco_proto::Span;
use disco_proto::timing::TRIM;
use disco_proto::v1::Mode;
use disco_storage::log::Write;
use disco_storage::revisions::{Change, Head, rows};
use disco_storage::{Direction, View};
use tokio::time::timeout;

use super::turn::Turn;
use super::{BATCH_BYTES, Sweeper};
use crate::env::Point;
use crate::shard::host::Refusal;
use crate::shard::machine::Action;

/// So many times as many changes as a batch has rows are deleted in one entry, and read for their age.
const TRIMMED_A_BATCH: usize = 2;
const READ_A_BATCH: usize = 64;

/// How far this owner has got with one namespace.
#[derive(Default)]
struct Progress {
    /// No change row before this one is left.
    next_row: Bytes,
    /// Nothing of an earlier revision is left.
    trimmed_to: i64,
    /// When it last had nothing to delete.
    idle_at: u64,
    /// No revision after the compacted one is older.
    oldest_time: u64,
}

/// With their stored keys and revisions.
fn changes<'a>(
    view: &'a View<'_>,
    Span { start, end }: &Span,
) -> impl Iterator<Item = disco_storage::Result<(Bytes, i64, Change)>> + use<'a> {
    let parse = |(row, record): (Bytes, _)| Change::parse(&row, record).map(|(at, change)| (row, at, change));
    view.rows(start, end.as_deref(), Direction::Forward).filter_map(move |row| row.map(parse).transpose())
}

impl Sweeper {
    pub(super) async fn keep_revisions(&self) {
        let mut progress = BTreeMap::<_, Progress>::new();
        loop {
            let (changed, view) = (self.owner.namespaces_changed.notified(), self.owner.view().get());
            let namespaces = &view.namespaces.record;
            let heads: Vec<_> = self.shard.with_machine(|machine| {
                machine.forget_heads(|id| namespaces.is_dropped(id));
                machine.heads().collect()
            });
            progress.retain(|&id, _| !namespaces.is_dropped(id));
            let mut is_behind = false;
            for head in heads {
                let progress = progress.entry(head.namespace_id).or_default();
                let kept_ms = namespaces.history_ms(head.namespace_id).unwrap_or(0);
                for round in [
                    self.compact_old(head, kept_ms, progress).await,
                    self.trim_compacted(head, progress).await,
                ] {
                    match round {
                        Ok(has_more) => is_behind |= has_more,
                        Err(refusal) => self.back_off(refusal).await,
                    }
                }
            }
            match is_behind {
                true => {}
                false if namespaces.list.iter().any(|it| it.mode == Mode::Etcd) => {
                    drop(timeout(TRIM, changed).await)
                }
                false => changed.await,
            }
        }
    }

    /// Up to the newest old revision, which was the present one for a time that is still kept. Returns whether more are old.
    async fn compact_old(&self, head: Head, kept_ms: u64, progress: &mut Progress) -> Result<bool, Refusal> {
        if kept_ms == 0 || head.is_importing || progress.oldest_time + kept_ms >= self.shard.clock.now() {
            return Ok(false);
        }
        let (span, most) =
            (rows::changes_from(head.namespace_id, head.compacted + 1), READ_A_BATCH * self.batch_rows());
        let scan = self.scan(move |view, snapshot| {
            let (mut newest_old, now) = (None, snapshot.moment.time);
            for (read, change) in changes(view, &span).enumerate() {
                let (_, revision, Change { time, .. }) = change?;
                if time + kept_ms >= now || read == most {
                    return Ok((newest_old, time, read == most));
                }
                newest_old = Some(revision);
            }
            Ok((newest_old, now, false))
        });
        let (newest_old, oldest_time, has_more) = scan.await?;
        if let Some(revision) = newest_old {
            self.write_etcd(
                head.namespace_id,
                Kind::Compact(CompactionRequest { revision, physical: false }),
            )
            .await?;
            self.sync().await;
        }
        progress.oldest_time = oldest_time;
        Ok(has_more)
    }

    /// Deletes one batch, oldest first, so that a key's delete outlasts the values before it. Returns whether more are due.
    async fn trim_compacted(&self, head: Head, progress: &mut Progress) -> Result<bool, Refusal> {
        let Head { namespace_id, compacted, .. } = head;
        if progress.trimmed_to >= compacted {
            progress.idle_at = self.shard.clock.now();
            return Ok(false);
        }
        let start = rows::change(namespace_id, 0, 0).max(progress.next_row.clone());
        let span = Span { start, end: Some(rows::change(namespace_id, compacted, 0)) };
        let (turn, most) = (Turn::take(&self.owner.trims).await, TRIMMED_A_BATCH * self.batch_rows());
        let scan = self.scan(move |view, _| {
            let (mut deletes, mut bytes) = (Vec::new(), 0);
            for (read, change) in changes(view, &span).enumerate() {
                let (row, revision, change) = change?;
                // A copy, since a key may share its allocation with a whole block.
                let row = Bytes::copy_from_slice(&row);
                if read == most || bytes >= BATCH_BYTES {
                    return Ok((deletes, row, true));
                }
                bytes += change.key.len();
                deletes.extend(change.obsolete_rows(namespace_id, revision).chain([row]).map(Write::delete));
            }
            Ok((deletes, span.end.unwrap_or_default(), false))
        });
        let (deletes, next_row, has_more) = scan.await?;
        if !deletes.is_empty() {
            self.write(Action::Write(deletes))?;
            self.owner.host.hook.reach(Point::RevisionsTrimQueued);
        }
        progress.next_row = next_row;
        match has_more {
            true => self.rest(turn.began, progress.idle_at).await,
            false => progress.trimmed_to = compacted,
        }
        Ok(has_more)
    }
}
