//! Follows a shard's writes, to choose when it frees the room of deleted keys.
//!
//! That may rewrite all its tables, and nothing is flushed meanwhile. So it is put off while writers would run out of
//! memory before the end. Writes at that rate soon take the deletes through the levels by themselves.

use disco_proto::timing::RECLAIM_AFTER;
use tokio::time::Instant;

use crate::shard::host::Shard;

/// On a slow disk, with the upload.
const REWRITTEN_BYTES_A_SECOND: f64 = 50e6;

/// A shard at one moment.
#[derive(Clone, Copy)]
pub struct Sample {
    at: Instant,
    work: u64,
    written_bytes: u64,
    table_bytes: u64,
}

impl Sample {
    pub fn of(shard: &Shard) -> Self {
        Self {
            at: Instant::now(),
            work: shard.with_machine(|machine| machine.work()),
            written_bytes: shard.instance.written_bytes(),
            table_bytes: shard.instance.table_bytes(),
        }
    }
}

#[derive(Debug, PartialEq)]
pub enum Due {
    Nothing,
    /// Only the walk over needless deadline rows, which stops no writer.
    Pruning,
    Reclaim,
}

pub struct Activity {
    work: u64,
    last_write: Instant,
    /// While there are writes since the last reclaim: from when their rate is measured.
    unreclaimed_since: Option<Sample>,
}

impl Activity {
    pub fn new(now: Sample) -> Self {
        Self { work: now.work, last_write: now.at, unreclaimed_since: Some(now) }
    }

    pub fn is_idle(&self) -> bool {
        self.last_write.elapsed() >= RECLAIM_AFTER.0
    }

    pub fn is_long_idle(&self) -> bool {
        self.last_write.elapsed() >= 3 * RECLAIM_AFTER.0
    }

    /// `room` is what writers can add while nothing is flushed.
    pub fn observe(&mut self, now: Sample, room: u64) -> Due {
        if now.work != self.work {
            (self.work, self.last_write) = (now.work, now.at);
            self.unreclaimed_since.get_or_insert(now);
        }
        let Some(since) = self.unreclaimed_since else { return Due::Nothing };
        let period = now.at - since.at;
        if !self.is_idle() && period < RECLAIM_AFTER.1 {
            return Due::Nothing;
        }
        let rate = now.written_bytes.saturating_sub(since.written_bytes) as f64 / period.as_secs_f64();
        let is_due =
            self.is_idle() || rate * now.table_bytes as f64 / REWRITTEN_BYTES_A_SECOND <= room as f64;
        self.unreclaimed_since = (!is_due).then_some(now);
        if is_due { Due::Reclaim } else { Due::Pruning }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    /// The seconds at which something is due, if it is written to for 150 s and then left alone.
    async fn times_of(wanted: Due, table_bytes: u64, bytes_a_second: u64) -> Vec<u64> {
        let sample =
            |work| Sample { at: Instant::now(), work, written_bytes: work * bytes_a_second, table_bytes };
        let (mut activity, mut due) = (Activity::new(sample(0)), Vec::new());
        for second in 1..300 {
            tokio::time::advance(Duration::from_secs(1)).await;
            due.extend((activity.observe(sample(second.min(150)), 32 << 20) == wanted).then_some(second));
        }
        due
    }

    #[tokio::test(start_paused = true)]
    async fn a_shard_is_not_rewritten_while_that_would_stop_its_writers() {
        assert_eq!(times_of(Due::Reclaim, 100 << 20, 5 << 20).await, [60, 121, 155]);
        assert_eq!(times_of(Due::Reclaim, 20 << 30, 10 << 10).await, [60, 121, 155]);
        assert_eq!(times_of(Due::Reclaim, 20 << 30, 5 << 20).await, [155]);
        assert_eq!(times_of(Due::Pruning, 20 << 30, 5 << 20).await, [60, 120]);
    }
}
