//! A shard's record, with the pins and holds of backups.

use disco_proto::ids::{Epoch, FileId, Format, IncarnationId, LogPosition, ShardId};
use serde::{Deserialize, Serialize};

use super::Record;
use crate::backend::{Folder, Key};

/// Alone says what of a shard is live: `checkpoint`, and then the shard's later entries from `log` on.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Shard {
    #[serde(default, skip_serializing_if = "Format::is_first")]
    pub format: Format,
    pub epoch: Epoch,
    /// `None` before the first owner, and after a release.
    pub owner: Option<Owner>,
    pub checkpoint: Option<FileId>,
    pub log: Option<LogPosition>,
    pub moving: Option<Move>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pins: Vec<Pin>,
}

/// A backup's claim on a checkpoint and its tables, which no owner deletes while the record has it (I8).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    /// Random, and new for each run of a backup.
    pub id: u64,
    /// The tick at which anyone may remove it.
    pub until: u64,
    /// `None` asks the owner for a checkpoint with every write that it has acknowledged.
    pub checkpoint: Option<FileId>,
    /// Format 2.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hold: Option<Hold>,
}

/// Keeps a shard from committing transactions across shards, and from forgetting any, while a backup takes its cuts (I16).
///
/// It stands for as long as the record says so. So the backup learns of every lapse, however stale an owner's view is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Hold {
    pub stage: HoldStage,
    /// The tick at which the owner may let it lapse.
    pub until: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum HoldStage {
    /// It is about to be asked for, so the owner begins nothing that would delay the cut.
    Announced,
    Asked,
    /// The owner obeys it, and so will every later one.
    Confirmed,
    /// Every shard has confirmed, so the pin may be answered.
    Cutting,
    Lapsed,
}

impl Pin {
    pub fn asks_for_checkpoint(&self) -> bool {
        self.checkpoint.is_none()
            && self.hold.is_none_or(|hold| matches!(hold.stage, HoldStage::Announced | HoldStage::Cutting))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Owner {
    pub id: IncarnationId,
    pub address: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Move {
    pub to: IncarnationId,
    /// The receiver has copied the tables, so the owner may release the shard.
    pub warm: bool,
}

impl Record for Shard {}

impl Shard {
    pub fn key(id: ShardId) -> Key {
        Key { folder: Folder::Shards, name: id.to_string() }
    }

    pub fn owner_id(&self) -> Option<IncarnationId> {
        self.owner.as_ref().map(|owner| owner.id)
    }

    pub fn is_held(&self) -> bool {
        self.holds().any(|stage| stage != HoldStage::Announced)
    }

    /// The stages of those that have not lapsed.
    pub fn holds(&self) -> impl Iterator<Item = HoldStage> {
        self.pins.iter().filter_map(|pin| Some(pin.hold?.stage)).filter(|&stage| stage != HoldStage::Lapsed)
    }
}
