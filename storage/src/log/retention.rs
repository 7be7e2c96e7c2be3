//! Which segments of a log are still needed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use parking_lot::Mutex;
use tokio::sync::Notify;

/// An *offset* counts the bytes of the whole log, trimmed or not.
#[derive(Default)]
pub struct Retention {
    pub current: AtomicU32,
    /// The offset of the log's end.
    pub end: AtomicU64,
    segments: Mutex<BTreeMap<u32, Kept>>,
    changed: Notify,
}

/// A segment that is on the mount.
#[derive(Default)]
struct Kept {
    offset: u64,
    holds: usize,
}

impl Retention {
    /// Makes `segment` the current one.
    pub fn begin(&self, segment: u32) {
        let mut segments = self.segments.lock();
        segments.insert(segment, Kept { offset: self.end.load(SeqCst), holds: 0 });
        self.current.store(segment, SeqCst);
        self.changed.notify_one();
    }

    /// The size of the log from the start of `segment`, or of the oldest one after it, to its end.
    pub fn bytes_since(&self, segment: u32) -> u64 {
        let start = self.segments.lock().range(segment..).next().map(|(_, kept)| kept.offset);
        start.map_or(0, |start| self.end.load(SeqCst) - start)
    }

    pub fn hold(self: &Arc<Self>) -> Hold {
        let mut segments = self.segments.lock();
        let segment = self.current.load(SeqCst);
        let kept = segments.entry(segment).or_default();
        kept.holds += 1;
        Hold { retention: self.clone(), segment, offset: kept.offset }
    }

    /// The oldest segment that is still needed. It never goes back.
    pub fn floor(&self) -> u32 {
        let segments = self.segments.lock();
        let held = segments.iter().find(|(_, kept)| kept.holds > 0);
        held.map_or(self.current.load(SeqCst), |(&segment, _)| segment)
    }

    /// Waits until the oldest segment is full and has no hold. A new hold is at the current one, so that lasts.
    pub async fn unneeded(&self) -> u32 {
        loop {
            let oldest = self.segments.lock().first_key_value().map(|(&segment, kept)| (segment, kept.holds));
            match oldest {
                Some((segment, 0)) if segment < self.current.load(SeqCst) => return segment,
                _ => self.changed.notified().await,
            }
        }
    }

    pub fn forget(&self, segment: u32) {
        let removed = self.segments.lock().remove(&segment);
        assert!(
            removed.is_some_and(|kept| kept.holds == 0),
            "I8: segment {segment} was deleted under a hold"
        );
    }
}

/// Keeps the log from one segment on, because a shard record names that position or may come to.
///
/// Dropping it keeps the segments for good; only [`release`](Self::release) lets go.
#[must_use]
pub struct Hold {
    retention: Arc<Retention>,
    segment: u32,
    offset: u64,
}

impl Hold {
    pub fn segment(&self) -> u32 {
        self.segment
    }

    /// Where its segment starts, counted as [`CommitLog::end`](super::CommitLog::end) is.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    pub fn advance(&mut self, segment: u32) {
        assert!(segment >= self.segment, "I8: a hold goes back to segment {segment}");
        let mut segments = self.retention.segments.lock();
        let kept = segments.get_mut(&segment).expect("I8: segments after a hold are kept");
        kept.holds += 1;
        let later = Self { retention: self.retention.clone(), segment, offset: kept.offset };
        drop(segments);
        std::mem::replace(self, later).release();
    }

    pub fn release(self) {
        self.retention.segments.lock().entry(self.segment).and_modify(|kept| kept.holds -= 1);
        self.retention.changed.notify_one();
    }
}
