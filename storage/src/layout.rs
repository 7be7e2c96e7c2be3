//! The names of the files on the mount.

use disco_proto::ids::{Epoch, FileId, IncarnationId, LogPosition, ShardId};

pub const MARKER: &str = "cluster.json";
pub const LOGS: &str = "logs";
pub const SHARDS: &str = "shards";
pub const CATALOG: &str = "catalog";
pub const SERVERS: &str = "servers";
/// Stands in for [`MARKER`] until a restore is whole.
pub const RESTORING: &str = "restoring.json";

/// Says where an incarnation listens. It goes with the incarnation's log.
pub fn server(id: IncarnationId) -> String {
    format!("{SERVERS}/{id}.json")
}

/// Written and removed again, to see whether a mount that refused a write has room.
pub fn probe(id: IncarnationId) -> String {
    format!("{SERVERS}/{id}.probe")
}

/// Written and removed again, to see whether a bucket honours conditional puts.
pub fn condition_probe(cluster_id: &str) -> String {
    format!("{cluster_id}.probe")
}

pub fn parse_server(name: &str) -> Option<IncarnationId> {
    name.strip_suffix(".json")?.parse().ok()
}

/// A file, or in a bucket a folder.
pub fn segment(at: LogPosition) -> String {
    format!("{LOGS}/{}-{:08}.log", at.log, at.segment)
}

/// In a bucket: one group of a segment.
pub fn group(at: LogPosition, number: u32) -> String {
    format!("{}/{number:04}", segment(at))
}

/// In a bucket: a copy of all the groups of a closed segment.
pub fn segment_copy(at: LogPosition) -> String {
    format!("{}/all", segment(at))
}

/// The segment that a name in [`LOGS`] stands for. `None` for strays, such as NFS's `.nfsXXXX`.
pub fn parse_segment(name: &str) -> Option<LogPosition> {
    let (log, segment) = name.strip_suffix(".log")?.split_once('-')?;
    Some(LogPosition { log: log.parse::<IncarnationId>().ok()?, segment: segment.parse().ok()? })
}

pub fn shard_folder(shard: ShardId) -> String {
    format!("{SHARDS}/{shard}")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileKind {
    Table,
    Checkpoint,
    /// Empty. An owner writes it after publishing its takeover and before serving.
    Served,
    /// An [`IdleMark`](crate::checkpoint::IdleMark), with the number of its checkpoint.
    Idle,
}

impl FileKind {
    fn extension(self) -> &'static str {
        match self {
            Self::Table => "table",
            Self::Checkpoint => "checkpoint",
            Self::Served => "served",
            Self::Idle => "idle",
        }
    }
}

pub fn shard_file(shard: ShardId, id: FileId, kind: FileKind) -> String {
    format!("{}/{}-{}.{}", shard_folder(shard), id.epoch.0, id.number, kind.extension())
}

/// The file that a name in a shard's folder stands for. `None` for strays.
pub fn parse_shard_file(name: &str) -> Option<(FileId, FileKind)> {
    let (stem, extension) = name.split_once('.')?;
    let kind = [FileKind::Table, FileKind::Checkpoint, FileKind::Served, FileKind::Idle]
        .into_iter()
        .find(|kind| kind.extension() == extension)?;
    let (epoch, number) = stem.split_once('-')?;
    Some((FileId { epoch: Epoch(epoch.parse().ok()?), number: number.parse().ok()? }, kind))
}
