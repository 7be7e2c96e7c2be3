//! The rows of a snapshot, for a thread that may wait for a disk.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use bytes::Bytes;
use disco_etcd::messages::commands::Error;
use disco_etcd::owner::{Rows, Scan, Stop, overlay};
use disco_proto::Span;
use disco_proto::timing::BULK_ALLOWANCE;
use disco_storage::{Direction, Instance, Record, Timer, View};
use tokio::sync::SemaphorePermit;
use tokio_util::sync::CancellationToken;

use super::Scans;

/// An answer takes its memory in steps of this size, and the first is free.
const MEMORY_STEP: usize = 256 << 10;
/// A scan may take long, so it is timed in parts of so many rows.
const ROWS_A_PART: usize = 256;

pub(super) struct OnDisk<'a> {
    pub view: &'a View<'a>,
    pub instance: &'a Instance,
    /// If the namespace is frozen: what its pending entries write.
    pub pending: Option<BTreeMap<Bytes, Option<Record>>>,
    pub scans: &'a Scans,
    pub given_up: CancellationToken,
    pub progress: Progress<'a>,
}

#[derive(Default)]
pub(super) struct Progress<'a> {
    rows: Cell<usize>,
    timer: RefCell<Option<Timer>>,
    bytes: Cell<usize>,
    memory: RefCell<Vec<SemaphorePermit<'a>>>,
}

impl OnDisk<'_> {
    fn count_row(&self) -> Result<(), Stop> {
        if self.progress.rows.replace(self.progress.rows.get() + 1).is_multiple_of(ROWS_A_PART) {
            self.progress.timer.replace(Some(self.instance.disk().time(BULK_ALLOWANCE)));
            if self.given_up.is_cancelled() {
                return Err(Stop::Wait("its caller has given up"));
            }
        }
        Ok(())
    }
}

impl Rows for OnDisk<'_> {
    /// Asks the instance first, whose filters make that much cheaper than a seek.
    fn get(&self, key: Bytes) -> Result<Option<Record>, Stop> {
        self.count_row()?;
        if let Some(pending) = self.pending.as_ref().and_then(|pending| pending.get(&key)) {
            return Ok(pending.clone());
        }
        match self.instance.read_row(&key).map_err(Stop::Engine)? {
            newest if self.pending.is_some() => Ok(newest),
            Some(newest) if newest.version <= self.view.moment().applied => Ok(Some(newest)),
            _ => Ok(self.scan(&Span::of_key(key))?.next().transpose()?.map(|(_, record)| record)),
        }
    }

    fn scan(&self, span: &Span) -> Result<Scan<'_>, Stop> {
        self.count_row()?;
        let pending = self.pending.iter().flat_map(|pending| pending.range(span.start.clone()..));
        let pending =
            pending.take_while(|(key, _)| span.contains(key)).map(|(key, row)| (key.clone(), row.clone()));
        let rows = self.view.rows(&span.start, span.end.as_deref(), Direction::Forward);
        Ok(overlay(rows.map(|row| self.count_row().and(row.map_err(Stop::Engine))), pending.collect()))
    }

    fn reserve(&self, bytes: usize) -> Result<(), Stop> {
        let (bytes, mut memory) = (self.progress.bytes.get() + bytes, self.progress.memory.borrow_mut());
        if bytes > self.scans.max_answer_bytes {
            return Err(Error::AnswerTooLarge.into());
        }
        while (memory.len() + 1) * MEMORY_STEP < bytes {
            let step = self.scans.memory.try_acquire_many(MEMORY_STEP as u32);
            memory.push(step.map_err(|_| Stop::Wait("other large answers have its owner's memory"))?);
        }
        self.progress.bytes.set(bytes);
        Ok(())
    }
}
