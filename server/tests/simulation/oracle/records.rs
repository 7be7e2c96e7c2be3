//! The invariants of the coordinator's records, and of the files that they name.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use disco_coordinator::records::{Member, MemberState, Shard};
use disco_proto::ids::{Epoch, FileId, Format, IncarnationId, LogPosition, ShardId};
use disco_proto::internal::HeartbeatResponse;
use disco_storage::checkpoint::Checkpoint;
use disco_storage::layout::{self, FileKind};

use super::Verdict;
use crate::world::Files;

pub struct Records {
    pub shards: Vec<Shard>,
    pub members: BTreeMap<IncarnationId, Member>,
    /// Of the namespaces.
    pub generation: u64,
    /// Of every incarnation that there has been.
    pids: BTreeMap<IncarnationId, u32>,
    owners: BTreeMap<(ShardId, Epoch), IncarnationId>,
    /// By shard: its checkpoint and tables.
    named: Vec<BTreeSet<String>>,
    created: BTreeSet<String>,
    /// By late uploads. They go with the rest of their log.
    brought_back: BTreeSet<String>,
    /// The last segment of each log that has a group.
    log_ends: BTreeMap<IncarnationId, u32>,
}

pub(super) fn segment_of(path: &str) -> Option<LogPosition> {
    layout::parse_segment(path.strip_prefix(layout::LOGS)?.split('/').nth(1)?)
}

fn server_of(path: &str) -> Option<IncarnationId> {
    layout::parse_server(path.strip_prefix(layout::SERVERS)?.strip_prefix('/')?)
}

fn shard_file_of(path: &str) -> Option<(ShardId, FileId, FileKind)> {
    let (shard, name) = path.strip_prefix(layout::SHARDS)?.strip_prefix('/')?.split_once('/')?;
    let (id, kind) = layout::parse_shard_file(name)?;
    Some((ShardId(shard.parse().ok()?), id, kind))
}

impl Records {
    pub fn new(shards: u32, format: Format) -> Self {
        Self {
            shards: vec![Shard { format, ..Shard::default() }; shards as usize],
            members: BTreeMap::new(),
            generation: 0,
            pids: BTreeMap::new(),
            owners: BTreeMap::new(),
            named: vec![BTreeSet::new(); shards as usize],
            created: BTreeSet::new(),
            brought_back: BTreeSet::new(),
            log_ends: BTreeMap::new(),
        }
    }

    pub fn owner(&self, shard: ShardId, epoch: Epoch) -> Option<IncarnationId> {
        self.owners.get(&(shard, epoch)).copied()
    }

    /// A record has one owner, so this also rules out two leased owners of one shard. No synced file is damaged.
    pub fn check_serving(&self, report: &HeartbeatResponse) -> Verdict {
        let id = IncarnationId(report.incarnation);
        for problem in report.problems.iter().filter(|problem| problem.starts_with("mount/")) {
            ensure!(!problem.contains("is damaged"), "I9: {id} raises a false alarm: {problem}");
        }
        let is_leased = id.0 != 0 && !report.lapsed;
        ensure!(
            !is_leased || self.members.contains_key(&id),
            "I18: {id} is evicted while it lives and has a lease"
        );
        for &shard in &report.serving {
            let owns = self.shards[shard as usize].owner_id() == Some(id);
            ensure!(owns, "I2: {id} has a lease and serves shard {shard}, which is no longer its own");
        }
        Ok(())
    }

    pub fn member_changed(&mut self, id: IncarnationId, member: Option<Member>) -> Verdict {
        let before = self.members.remove(&id);
        let Some(member) = member else { return Ok(()) };
        let is_new = self.pids.insert(id, member.pid).is_none();
        let may_change = before.map_or(is_new, |before| before.state != MemberState::Revoked);
        ensure!(may_change, "I2: the member record of {id} is written after its eviction");
        ensure!(!is_new || member.namespaces_seen >= self.generation, "{id} joins with old namespaces");
        self.members.insert(id, member);
        Ok(())
    }

    /// Returns the checkpoint that the record names.
    pub fn shard_changed(
        &mut self,
        pid: u32,
        id: ShardId,
        after: Shard,
        files: &Files,
    ) -> Result<Option<Checkpoint>, String> {
        let before = std::mem::replace(&mut self.shards[id.0 as usize], after.clone());
        let same_data = (before.checkpoint, before.log) == (after.checkpoint, after.log);
        ensure!(after.epoch >= before.epoch, "I6: the epoch of shard {id} went back");
        ensure!(after.format >= before.format, "I13: the record of shard {id} went back to an older format");
        if after.epoch > before.epoch {
            let is_free = before.owner_id().is_none_or(|owner| !self.members.contains_key(&owner));
            ensure!(is_free, "I2: shard {id} is given away while its owner is a member");
            ensure!(same_data, "I8: a grant of shard {id} changes what its record names");
            self.owners.extend(after.owner_id().map(|owner| ((id, after.epoch), owner)));
        } else if !same_data || before.owner != after.owner {
            let writer =
                before.owner_id().and_then(|owner| self.members.get(&owner)).map(|member| member.pid);
            ensure!(writer == Some(pid), "I7: p{pid} publishes shard {id}, and is not its owner");
            ensure!(
                after.owner.is_none() || after.owner == before.owner,
                "I7: an epoch of shard {id} has two owners"
            );
        }
        self.check_log(id, after.log, files)?;
        let Some(file) = after.checkpoint else { return Ok(None) };
        let missing = |path: &str| format!("I8: the record of shard {id} needs {path}, which is not durable");
        let path = layout::shard_file(id, file, FileKind::Checkpoint);
        let checkpoint = Checkpoint::from_file(files.durable(&path).unwrap_or_default(), Path::new(&path))
            .map_err(|_| missing(&path))?;
        let mut named = BTreeSet::from([path]);
        for table in &checkpoint.tables {
            let path = layout::shard_file(id, table.file(), FileKind::Table);
            ensure!(
                files.durable(&path).is_some_and(|data| data.len() as u64 == table.size),
                "{}",
                missing(&path)
            );
            named.insert(path);
        }
        self.named[id.0 as usize] = named;
        Ok(Some(checkpoint))
    }

    fn check_log(&self, id: ShardId, from: Option<LogPosition>, files: &Files) -> Verdict {
        let Some(from) = from else { return Ok(()) };
        for segment in from.segment..=self.log_ends.get(&from.log).map_or(0, |end| *end).max(from.segment) {
            let at = LogPosition { segment, ..from };
            let path = if files.is_bucket { layout::group(at, 0) } else { layout::segment(at) };
            let is_durable = files.durable(&path).is_some_and(|data| !data.is_empty());
            ensure!(is_durable, "I8: the record of shard {id} needs {path}, which is not durable");
        }
        Ok(())
    }

    pub fn brought_back(&mut self, path: &str) {
        self.brought_back.insert(path.to_owned());
    }

    /// Notes a group that is written to `path`, and returns its segment, if that is in a log.
    pub fn extend_log(&mut self, path: &str) -> Option<LogPosition> {
        let at = segment_of(path)?;
        self.log_ends.insert(at.log, at.segment);
        Some(at)
    }

    /// A spare segment that could not be made is named by nothing, so its own writer may remove it and try again.
    pub fn had_no_room(&mut self, path: &str, offset: usize) {
        if offset == 0 && segment_of(path).is_some() {
            self.created.remove(path);
        }
    }

    pub fn check_creation(&mut self, pid: u32, path: &str) -> Verdict {
        // Nobody reads a probe.
        if self.pids.iter().any(|(&id, &owner)| owner == pid && path == layout::probe(id)) {
            return Ok(());
        }
        ensure!(self.created.insert(path.to_owned()), "I7: {path} is created twice");
        let shard_owner = || shard_file_of(path).and_then(|(shard, id, _)| self.owner(shard, id.epoch));
        let author = segment_of(path).map(|at| at.log).or_else(shard_owner).or_else(|| server_of(path));
        let is_own = author.map_or(path == layout::MARKER || path.starts_with(layout::CATALOG), |author| {
            self.pids.get(&author) == Some(&pid)
        });
        ensure!(is_own, "I7: p{pid} creates {path}, a name that is not its own");
        Ok(())
    }

    fn is_needed(&self, path: &str) -> bool {
        if let Some((shard, id, FileKind::Served)) = shard_file_of(path) {
            return self.shards[shard.0 as usize].checkpoint.is_some_and(|named| named.epoch == id.epoch);
        }
        if let Some(id) = server_of(path) {
            return self.members.contains_key(&id);
        }
        match segment_of(path) {
            Some(at) => {
                let mut starts = self.shards.iter().filter_map(|shard| shard.log);
                starts.any(|from| from.log == at.log && from.segment <= at.segment)
            }
            None => path == layout::MARKER || self.named.iter().any(|named| named.contains(path)),
        }
    }

    pub fn check_removal(&self, path: &str) -> Verdict {
        let is_failed_spare = segment_of(path).is_some() && !self.created.contains(path);
        ensure!(is_failed_spare || !self.is_needed(path), "I8: {path} is deleted while a record needs it");
        Ok(())
    }

    /// A member keeps its current segment and the next, even if it has no shard.
    pub fn is_garbage(&self, path: &str) -> bool {
        let is_in_use = |at: LogPosition| {
            self.members.contains_key(&at.log)
                && (self.log_ends.get(&at.log).is_none_or(|&end| at.segment >= end)
                    || self.brought_back.contains(path))
        };
        !self.is_needed(path)
            && !segment_of(path).is_some_and(is_in_use)
            && !path.starts_with(layout::CATALOG)
    }
}
