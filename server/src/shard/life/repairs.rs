//! Tells when the files of a damaged shard have been put back whole.

use std::collections::BTreeMap;

use disco_proto::ids::ShardId;

/// How far a replay came: the log's last segment, and the frames in it, of whichever shards.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LogEnd {
    pub segment: u32,
    pub frames: usize,
}

/// Half of a log that is being copied into place looks like a log that ends there. So a shard that was damaged is
/// served only once two rebuilds in a row have found the same end (I9).
#[derive(Default)]
pub struct Repairs {
    /// The end that the last rebuild reached, if it did not find damage.
    reached: BTreeMap<ShardId, Option<LogEnd>>,
}

impl Repairs {
    pub fn found_damage(&mut self, shard: ShardId) {
        self.reached.insert(shard, None);
    }

    /// Notes a rebuild, and says whether it may be served.
    pub fn confirm(&mut self, shard: ShardId, end: LogEnd) -> bool {
        self.reached.get_mut(&shard).is_none_or(|last| last.replace(end) == Some(end))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_shard_is_served_once_its_log_has_stopped_growing() {
        let (mut repairs, sound, damaged) = (Repairs::default(), ShardId(0), ShardId(1));
        let end = |frames| LogEnd { segment: 0, frames };
        repairs.found_damage(damaged);
        assert!(repairs.confirm(sound, end(3)));
        assert!(!repairs.confirm(damaged, end(3)));
        assert!(!repairs.confirm(damaged, end(9)));
        repairs.found_damage(damaged);
        assert!(!repairs.confirm(damaged, end(9)));
        assert!(repairs.confirm(damaged, end(9)));
    }
}
