//! The file that says what a shard's shared instance consists of.

use std::path::{Component, Path};

use bytes::{Buf, BufMut, Bytes};
use disco_proto::ids::{Epoch, FileId, Format, IncarnationId, LogPosition, ShardId};
use prost::Message;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::history::Timeline;
use crate::layout::{self, FileKind};
use crate::log::Write;
use crate::mount::Objects;
use crate::requests::SavedRequests;
use crate::transactions::Unfinished;
use crate::{Error, Result, keys, sealed};

const MAGIC: &[u8; 8] = b"DISCOCKP";
const FORMAT: u32 = 1;
pub(crate) const MAX_BYTES: usize = 64 << 20;

#[derive(Clone, PartialEq, Message)]
pub struct Checkpoint {
    #[prost(string, tag = 1)]
    pub cluster_id: String,
    #[prost(uint32, tag = 2)]
    pub shard: u32,
    /// The engine and the major version of its files, such as `lsm-3`.
    #[prost(string, tag = 3)]
    pub engine_format: String,
    #[prost(message, repeated, tag = 4)]
    pub tables: Vec<Table>,
    #[prost(message, repeated, tag = 5)]
    pub small_files: Vec<SmallFile>,
    /// The version of the last log entry that it holds.
    #[prost(uint64, tag = 6)]
    pub applied: u64,
    #[prost(message, required, tag = 7)]
    pub requests: SavedRequests,
    /// Where later entries are, so that the mount alone tells the whole story. The shard record rules.
    #[prost(message, optional, tag = 8)]
    pub log: Option<SavedPosition>,
    #[prost(message, optional, tag = 9)]
    pub timeline: Option<Timeline>,
    /// Stored keys and values that come after the tables, oldest first. A shard changes owner sooner without a flush.
    #[prost(message, repeated, tag = 10)]
    pub unflushed: Vec<Write>,
    #[prost(message, optional, tag = 11)]
    pub transactions: Option<Unfinished>,
}

#[derive(Clone, PartialEq, Eq, Message)]
pub struct Table {
    /// Where the engine expects it, within its directory.
    #[prost(string, tag = 1)]
    pub path: String,
    #[prost(uint32, tag = 2)]
    pub epoch: u32,
    #[prost(uint64, tag = 3)]
    pub number: u64,
    #[prost(uint64, tag = 4)]
    pub size: u64,
    /// XXH3-128 of the file, big-endian.
    #[prost(bytes = "vec", tag = 5)]
    pub checksum: Vec<u8>,
}

impl Table {
    pub fn file(&self) -> FileId {
        FileId { epoch: Epoch(self.epoch), number: self.number }
    }
}

#[derive(Clone, PartialEq, Eq, Message)]
pub struct SmallFile {
    #[prost(string, tag = 1)]
    pub path: String,
    #[prost(bytes = "bytes", tag = 2)]
    pub content: Bytes,
}

#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub struct SavedPosition {
    #[prost(fixed64, tag = 1)]
    pub log: u64,
    #[prost(uint32, tag = 2)]
    pub segment: u32,
}

impl From<LogPosition> for SavedPosition {
    fn from(at: LogPosition) -> Self {
        Self { log: at.log.0, segment: at.segment }
    }
}

impl From<SavedPosition> for LogPosition {
    fn from(at: SavedPosition) -> Self {
        Self { log: IncarnationId(at.log), segment: at.segment }
    }
}

/// Written before a checkpoint that adds no write to the last one, when the log no longer shows that. If a crash tears
/// the checkpoint, this proves that the last one will do.
#[derive(Serialize, Deserialize)]
pub struct IdleMark {
    /// The checkpoint's.
    pub applied: u64,
}

impl IdleMark {
    pub async fn read(mount: &Objects, shard: ShardId, checkpoint: FileId) -> Result<Self> {
        sealed::read(mount, &layout::shard_file(shard, checkpoint, FileKind::Idle)).await
    }

    pub(crate) fn to_file(&self) -> Bytes {
        sealed::encode(Format::FIRST, self)
    }
}

impl Checkpoint {
    /// Reads a file that must exist, and be of this shard and cluster.
    pub async fn read(mount: &Objects, cluster_id: &str, shard: ShardId, id: FileId) -> Result<Self> {
        let path = layout::shard_file(shard, id, FileKind::Checkpoint);
        let file = mount.locate(&path);
        let checkpoint = Self::from_file(&mount.read_whole(&path, MAX_BYTES).await?, &file)?;
        if checkpoint.cluster_id != cluster_id || checkpoint.shard != shard.0 {
            let (shard, cluster) = (checkpoint.shard, &checkpoint.cluster_id);
            return Err(Error::damaged(file, format!("it belongs to shard {shard} of cluster {cluster}")));
        }
        Ok(checkpoint)
    }

    pub fn to_file(&self) -> Bytes {
        let mut data = Vec::with_capacity(self.encoded_len() + 3 * size_of::<u64>());
        data.put_slice(MAGIC);
        data.put_u32_le(FORMAT);
        self.encode_raw(&mut data);
        data.put_u64_le(xxh3_64(&data));
        data.into()
    }

    pub fn from_file(data: &[u8], file: &Path) -> Result<Self> {
        let damaged = |problem: &str| Error::damaged(file.to_owned(), problem);
        let (content, checksum) = data.split_last_chunk().ok_or_else(|| damaged("it is cut short"))?;
        if xxh3_64(content) != u64::from_le_bytes(*checksum) {
            return Err(damaged("its checksum is wrong"));
        }
        let mut payload = content.strip_prefix(MAGIC).ok_or_else(|| damaged("it is not a checkpoint"))?;
        match payload.try_get_u32_le().map_err(|_| damaged("it is cut short"))? {
            FORMAT => {}
            format => return Err(Error::unknown_format(file, format, FORMAT)),
        }
        let checkpoint = Self::decode(payload).map_err(|error| damaged(&error.to_string()))?;
        let tables = checkpoint.tables.iter().map(|table| &table.path);
        let mut paths = tables.chain(checkpoint.small_files.iter().map(|small| &small.path));
        if !paths.all(|path| Path::new(path).components().all(|part| matches!(part, Component::Normal(_)))) {
            return Err(damaged("it names a file outside the engine's directory"));
        }
        let promised = checkpoint.transactions.iter().flat_map(|it| &it.intents).flat_map(|it| &it.writes);
        if !checkpoint.unflushed.iter().chain(promised).all(|write| keys::has_valid_length(&write.key)) {
            return Err(damaged("it has a stored key of a length that no server writes"));
        }
        Ok(checkpoint)
    }
}
