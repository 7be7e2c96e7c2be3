//! Decides transactions in order and makes them durable, with one fsync for all that wait.

use tokio::sync::{mpsc, oneshot};

use super::journal::Journal;
use crate::backend::memory::Memory;
use crate::backend::records::{Changes, Records};
use crate::backend::{Error, Op};

pub(super) const MAX_WAITING: usize = 256;

pub(super) struct Commit {
    pub ops: Vec<Op>,
    pub answer: oneshot::Sender<Result<(), Error>>,
}

/// Blocks until every sender is gone. Readers of `durable`, and conflicts too, tell only of what has been synced.
pub(super) fn run(
    mut journal: Journal,
    mut records: Records,
    durable: Memory,
    mut queue: mpsc::Receiver<Commit>,
) {
    let mut group = Vec::new();
    let mut failing = false;
    while queue.blocking_recv_many(&mut group, MAX_WAITING) > 0 {
        let mut changes = Changes::new();
        let decided: Vec<_> = group
            .drain(..)
            .map(|Commit { ops, answer }| (answer, records.commit(ops).map(|more| changes.extend(more))))
            .collect();
        let saved = journal.save(&records, &changes);
        match &saved {
            Ok(()) => durable.publish(records.clone()),
            Err(cause) if !failing => tracing::error!("the coordinator {cause}"),
            Err(_) => {}
        }
        failing = saved.is_err();
        for (answer, decision) in decided {
            answer.send(saved.clone().map_err(Error::NoAnswer).and(decision)).ok();
        }
    }
}
