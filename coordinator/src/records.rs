//! The cluster's records, as JSON with a format version. `docs/internals/formats.md` describes them.
//!
//! A record holds its own format, so whoever changes one writes it back as it was. Only an upgrade raises that (I13).

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::ids::{Epoch, FileId, Format, IncarnationId, LogPosition, ShardId};
use disco_proto::limits::MAX_SHARDS;
use disco_proto::timing::{MAX_LEASE, MIN_LEASE, Timing};
use disco_proto::v1;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::backend::{Coordinator, Error, Folder, Key, Op, Revision, Stored};

#[derive(Clone, Debug, PartialEq)]
pub struct Versioned<T> {
    pub revision: Revision,
    pub record: T,
}

pub trait Record: Serialize + DeserializeOwned {
    /// What it holds that no server writes, and that one could not work with.
    fn flaw(&self) -> Option<String> {
        None
    }

    fn encode(&self) -> Bytes {
        let mut record = serde_json::json!(self);
        if record["format"].is_null() {
            record["format"] = Format::FIRST.0.into();
        }
        record.to_string().into()
    }

    fn decode(key: &Key, stored: &Stored) -> Result<Versioned<Self>, Error> {
        #[derive(Deserialize)]
        struct Tag {
            format: Format,
        }
        let named = |why| format!("the coordinator's record {}/{} {why}", key.folder.name(), key.name);
        let unreadable = |error| Error::Damaged(named(format!("is unreadable: {error}")));
        match serde_json::from_slice::<Tag>(&stored.data).map_err(unreadable)?.format {
            format if format.is_known() => {
                let record: Self = serde_json::from_slice(&stored.data).map_err(unreadable)?;
                match record.flaw() {
                    Some(flaw) => Err(Error::Damaged(named(format!("is damaged: it has {flaw}")))),
                    None => Ok(Versioned { revision: stored.revision, record }),
                }
            }
            found => Err(Error::Refused(named(format!(
                "has format {found}, and this version of DISCO reads formats up to {}; run a newer one",
                Format::NEWEST
            )))),
        }
    }
}

/// A record of which a cluster has exactly one.
pub trait Singleton: Record {
    const NAME: &str;

    fn key() -> Key {
        Key { folder: Folder::Cluster, name: Self::NAME.to_owned() }
    }

    fn set(&self, revision: Revision) -> Op {
        Op::Set(Self::key(), revision, self.encode())
    }
}

/// May be stale, as every read may.
pub async fn read<T: Record>(
    coordinator: &dyn Coordinator,
    key: &Key,
) -> Result<Option<Versioned<T>>, Error> {
    coordinator.read(key).await?.map(|stored| T::decode(key, &stored)).transpose()
}

/// Written by `init`, `restore` or `recover`, and changed only by an upgrade.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Config {
    #[serde(default, skip_serializing_if = "Format::is_first")]
    pub format: Format,
    pub cluster_id: String,
    pub shards: u32,
    pub engine: EngineKind,
    pub lease_ms: u64,
    /// The epoch at which the last `recover` started every shard, or 0. It fences the records from before.
    #[serde(default)]
    pub recovered_at: Epoch,
}

impl Config {
    pub fn lease(&self) -> Duration {
        Duration::from_millis(self.lease_ms)
    }

    pub fn timing(&self) -> Timing {
        Timing { lease: self.lease() }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum EngineKind {
    #[default]
    Lsm,
    Leveldb,
}

/// Every write of a master checks this record's revision, which fences a deposed one.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Master {
    #[serde(default, skip_serializing_if = "Format::is_first")]
    pub format: Format,
    pub holder: Option<IncarnationId>,
}

/// What one master hands on to the next.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    #[serde(default, skip_serializing_if = "Format::is_first")]
    pub format: Format,
    /// A coarse clock that only goes forward, by which shards forget old requests.
    pub tick: u64,
    /// By address.
    pub evictions: BTreeMap<String, Evictions>,
}

impl Ledger {
    pub fn count_eviction(&mut self, address: &str) {
        let evictions = self.evictions.entry(address.to_owned()).or_default();
        (evictions.count, evictions.last_tick) = (evictions.count.saturating_add(1), self.tick);
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Evictions {
    pub count: u32,
    pub last_tick: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Namespaces {
    #[serde(default, skip_serializing_if = "Format::is_first")]
    pub format: Format,
    /// The format has been raised, but its features wait until the master has put that on the mount.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub upgrading: bool,
    /// Grows with every change.
    pub generation: u64,
    pub next_id: u32,
    pub list: Vec<Namespace>,
}

impl Namespaces {
    /// The format whose features may be used.
    pub fn offered_format(&self) -> Format {
        if self.upgrading { Format::FIRST } else { self.format }
    }

    pub fn named(&self, name: &str) -> Option<&Namespace> {
        self.list.iter().find(|namespace| namespace.name == name)
    }

    /// Never true of a live namespace, however stale this record is.
    pub fn is_dropped(&self, id: u32) -> bool {
        id < self.next_id && self.list.iter().all(|namespace| namespace.id != id)
    }

    /// 0 for a dropped namespace, and `None` for one that is newer than this record.
    pub fn history_ms(&self, id: u32) -> Option<u64> {
        let found = self.list.iter().find(|namespace| namespace.id == id);
        found.map(|namespace| namespace.history_ms).or(self.is_dropped(id).then_some(0))
    }

    /// As it will be once every creation, change, drop and upgrade that has begun is done.
    pub fn settled(&self) -> Self {
        let kept = self.list.iter().filter(|namespace| namespace.dropping_since.is_none());
        let list = kept.map(|kept| Namespace { creating: false, changing: false, ..kept.clone() }).collect();
        Self { list, upgrading: false, ..*self }
    }

    /// Adds `namespace` under the next id. It is not served yet.
    pub fn add(&mut self, namespace: &v1::Namespace, nonce: u64) {
        let (mode, bytes, segments) = (namespace.mode(), namespace.delimiter.to_vec(), namespace.segments);
        self.list.push(Namespace {
            name: namespace.name.clone(),
            id: self.next_id,
            mode,
            prefix_len: namespace.prefix_len,
            batch_size: namespace.batch_size,
            delimiter: (mode == v1::Mode::Delimiter).then_some(Delimiter { bytes, segments }),
            history_ms: namespace.history_ms,
            nonce,
            creating: true,
            changing: false,
            dropping_since: None,
        });
        self.next_id += 1;
        self.generation += 1;
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Namespace {
    pub name: String,
    pub id: u32,
    #[serde(with = "ModeName")]
    pub mode: v1::Mode,
    pub prefix_len: u32,
    pub batch_size: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delimiter: Option<Delimiter>,
    #[serde(default, skip_serializing_if = "is_zero")]
    pub history_ms: u64,
    /// Lets its creator recognise it after an ambiguous reply.
    pub nonce: u64,
    /// Nobody serves it until the master has put it on the mount, where `recover` would find it.
    #[serde(default)]
    pub creating: bool,
    /// A setting has changed, and the master has yet to put that on the mount.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub changing: bool,
    /// The generation at which servers stop serving it. The master frees the name once all have seen that.
    pub dropping_since: Option<u64>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Delimiter {
    pub bytes: Vec<u8>,
    pub segments: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(remote = "v1::Mode", rename_all = "lowercase")]
enum ModeName {
    Default,
    Locality,
    Write,
    Delimiter,
    Etcd,
}

impl From<&Namespace> for v1::Namespace {
    fn from(namespace: &Namespace) -> Self {
        let Namespace { id, mode, prefix_len, batch_size, history_ms, .. } = *namespace;
        let Delimiter { bytes, segments } = namespace.delimiter.clone().unwrap_or_default();
        let (name, mode, delimiter) = (namespace.name.clone(), mode.into(), bytes.into());
        Self { name, id, mode, prefix_len, batch_size, delimiter, segments, history_ms }
    }
}

/// Exists for as long as its incarnation may hold a lease, and never again.
///
/// It stays in the first format, in which released clients look for servers.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Member {
    pub address: String,
    pub pid: u32,
    pub state: MemberState,
    /// The generation of the namespaces that it serves.
    pub namespaces_seen: u64,
    /// The newest format that it can work with.
    #[serde(default, skip_serializing_if = "Format::is_first")]
    pub newest_format: Format,
    /// Names the lock that its process holds for life. Whoever gets that very lock knows that it is dead (I18).
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lock: Option<String>,
    /// Where it serves etcd's API.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub etcd_url: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    Active,
    /// Keeps running, and wants no shards.
    Draining,
    /// Asks for its shards to be moved away, and then stops.
    Leaving,
    /// Can never renew again, but its last lease may still be running.
    Revoked,
}

impl Member {
    pub fn key(id: IncarnationId) -> Key {
        Key { folder: Folder::Members, name: id.to_string() }
    }
}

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

impl Record for Config {
    fn flaw(&self) -> Option<String> {
        let is_sound =
            (1..=MAX_SHARDS).contains(&self.shards) && (MIN_LEASE..=MAX_LEASE).contains(&self.lease());
        (!is_sound).then(|| format!("{} shards and a lease of {} ms", self.shards, self.lease_ms))
    }
}

impl Record for Master {}
impl Record for Ledger {}
impl Record for Namespaces {}
impl Record for Member {}
impl Record for Shard {}

impl Singleton for Config {
    const NAME: &str = "config";
}

impl Singleton for Master {
    const NAME: &str = "master";
}

impl Singleton for Ledger {
    const NAME: &str = "ledger";
}

impl Singleton for Namespaces {
    const NAME: &str = "namespaces";
}
