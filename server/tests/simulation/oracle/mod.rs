//! Sees every commit, every log write and every answer, and checks each as it happens.
//!
//! The order of a shard's writes is known exactly, so there is nothing to search for: a read must show one of the
//! safe states between the newest that was shown before it began, and the present.

macro_rules! ensure {
    ($holds:expr, $($violation:tt)+) => {
        if !$holds {
            return Err(format!($($violation)+));
        }
    };
}

mod backups;
mod decisions;
mod etcd;
mod etcd_model;
mod history;
mod lifetimes;
mod reads;
mod records;
pub mod recovery;
mod transactions;
mod uploads;
mod watches;
mod writes;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use disco_coordinator::backend::{Folder, Key, Stored};
use disco_coordinator::records::{Member, Namespaces, Record, Shard, Singleton};
use disco_proto::first_token;
use disco_proto::ids::{FileId, Format, IncarnationId, ShardId, Version};
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, Namespace, Reason};
use disco_storage::{keys, layout};

use self::backups::Cut;
pub use self::etcd::EtcdWatches;
pub use self::etcd_model::TTL as LEASE_TTL;
use self::history::History;
use self::lifetimes::Hold;
use self::reads::Horizon;
use self::records::Records;
use self::transactions::Place;
use self::uploads::Uploads;
pub use self::watches::Watched;
pub use self::writes::CLIENT_MARK;
use self::writes::Issued;
use crate::trace::Trace;
use crate::world::Files;

pub type Verdict = Result<(), String>;

pub struct Oracle {
    pub records: Records,
    /// By process: the name of its lock.
    pub locks: BTreeMap<u32, String>,
    trace: Arc<Trace>,
    /// By shard.
    histories: Vec<History>,
    /// By stamp: every write that a client has begun.
    issued: Vec<Issued>,
    /// By shard: writes that were acknowledged from the buffer, until an answer has shown them.
    promised: Vec<BTreeMap<Version, u64>>,
    /// By owner and namespace: those of them that are not synced.
    unsynced: BTreeMap<(IncarnationId, u32), BTreeSet<(ShardId, Version)>>,
    namespaces: BTreeMap<u32, Namespace>,
    /// Those whose drop has returned.
    dropped: BTreeSet<u32>,
    /// The format whose features the records allow.
    offered: Format,
    /// No server may refuse a feature any more.
    is_upgraded: bool,
    /// The namespace whose history outlasts the run, once it has one.
    with_all_history: Option<u32>,
    hold: Option<Hold>,
    /// How many entries all shards have logged.
    moment: u64,
    /// By an intent's shard and version: those of the commit that lists it, which may have been lost.
    commits: BTreeMap<Place, Place>,
    /// The commits that may be neither safe nor lost yet, with their stamps.
    undecided: Vec<(Place, u64)>,
    cuts: BTreeMap<(ShardId, FileId), Cut>,
    uploads: Uploads,
}

/// What was known when a call began.
pub struct Question {
    namespace_id: u32,
    was_dropped: bool,
    was_upgraded: bool,
    horizons: BTreeMap<ShardId, Horizon>,
}

impl Oracle {
    pub fn new(shards: u32, format: Format, trace: Arc<Trace>) -> Self {
        Self {
            records: Records::new(shards, format),
            locks: BTreeMap::new(),
            trace,
            histories: (0..shards).map(|_| History::default()).collect(),
            issued: Vec::new(),
            promised: vec![BTreeMap::new(); shards as usize],
            unsynced: BTreeMap::new(),
            namespaces: BTreeMap::new(),
            dropped: BTreeSet::new(),
            offered: format,
            is_upgraded: format == Format::NEWEST,
            with_all_history: None,
            hold: None,
            moment: 0,
            commits: BTreeMap::new(),
            undecided: Vec::new(),
            cuts: BTreeMap::new(),
            uploads: Uploads::default(),
        }
    }

    pub fn shard_of(&self, namespace_id: u32, key: &[u8]) -> ShardId {
        self.shard_at(self.namespaces[&namespace_id].token(key))
    }

    fn shard_at(&self, token: u64) -> ShardId {
        let count = self.histories.len() as u32;
        ShardId((0..count).rfind(|&shard| first_token(shard, count) <= token).unwrap_or(0))
    }

    pub fn learn_namespace(&mut self, namespace: Namespace) {
        self.namespaces.insert(namespace.id, namespace);
    }

    pub fn namespace_dropped(&mut self, id: u32) {
        self.trace.count("namespaces dropped", 1);
        self.dropped.insert(id);
    }

    pub fn upgraded(&mut self) -> Verdict {
        self.trace.count("upgrades", usize::from(!self.is_upgraded));
        self.is_upgraded = true;
        let is_whole = self.records.shards.iter().all(|shard| shard.format == Format::NEWEST);
        ensure!(is_whole && self.offered == Format::NEWEST, "I13: an upgrade returns before it is done");
        Ok(())
    }

    fn offer(&mut self, format: Format, files: &Files) -> Verdict {
        ensure!(format >= self.offered, "I13: the format of the namespaces went back");
        let mark = format!("\"format\":{format}");
        let has_format = |data: &[u8]| data.windows(mark.len()).any(|part| part == mark.as_bytes());
        let mut catalogs = files.paths().filter(|path| path.starts_with(layout::CATALOG));
        let is_on_mount =
            format == self.offered || catalogs.any(|path| files.durable(path).is_some_and(has_format));
        ensure!(is_on_mount, "I13: features start before their catalog is durable");
        self.offered = format;
        Ok(())
    }

    pub fn committed(&mut self, pid: u32, key: &Key, stored: Option<&Stored>, files: &Files) -> Verdict {
        fn decode<T: Record>(key: &Key, stored: Option<&Stored>) -> Option<T> {
            stored.map(|stored| T::decode(key, stored).unwrap().record)
        }
        let text = stored.map_or("nothing".into(), |stored| String::from_utf8_lossy(&stored.data));
        self.trace.event(format_args!("p{pid} sets {}/{} to {text}", key.folder.name(), key.name));
        match key.folder {
            Folder::Members => {
                let evicted =
                    self.records.members.get(&key.name.parse().unwrap()).filter(|_| stored.is_none());
                let is_heir =
                    evicted.is_some_and(|it| it.pid != pid && it.lock.as_ref() == self.locks.get(&pid));
                self.trace.count("evictions by successors", is_heir.into());
                self.records.member_changed(key.name.parse().unwrap(), decode::<Member>(key, stored))
            }
            Folder::Shards => {
                let id = ShardId(key.name.parse().unwrap());
                let shard: Shard = decode(key, stored).ok_or("a shard's record is deleted")?;
                let checkpoint = self.records.shard_changed(pid, id, shard.clone(), files)?;
                // It reads every log, so not at every change.
                if stored.is_some_and(|stored| stored.revision.0 % 3 == 0) {
                    recovery::check([(id, &shard)], files)?;
                }
                match checkpoint {
                    Some(checkpoint) => self.published(id, &shard, &checkpoint),
                    None => Ok(()),
                }
            }
            Folder::Cluster => {
                let namespaces = decode::<Namespaces>(key, stored.filter(|_| *key == Namespaces::key()));
                let Some(namespaces) = namespaces else { return Ok(()) };
                self.records.generation = namespaces.generation;
                namespaces.list.iter().for_each(|namespace| self.learn_namespace(namespace.into()));
                self.offer(namespaces.offered_format(), files)
            }
        }
    }

    pub fn ask(&self, namespace_id: u32, operation: &Operation) -> Question {
        match operation {
            Operation::Peek(_) => self.ask_range(namespace_id),
            _ => self.question(
                namespace_id,
                [self.shard_at(operation.token(&self.namespaces[&namespace_id]).unwrap())],
            ),
        }
    }

    pub fn ask_range(&self, namespace_id: u32) -> Question {
        self.question(namespace_id, (0..self.histories.len() as u32).map(ShardId))
    }

    fn question(&self, namespace_id: u32, shards: impl IntoIterator<Item = ShardId>) -> Question {
        let horizons = shards.into_iter().map(|shard| (shard, self.horizon(shard))).collect();
        Question {
            namespace_id,
            was_dropped: self.dropped.contains(&namespace_id),
            was_upgraded: self.is_upgraded,
            horizons,
        }
    }

    pub fn answered(
        &mut self,
        pid: u32,
        question: Question,
        operation: &Operation,
        outcome: &Outcome,
    ) -> Verdict {
        match (operation, outcome) {
            (_, Outcome::Failure(failure)) if !failure.is_decided() => {
                self.trace.event(format_args!("p{pid} refuses a call: {:?}", failure.reason()));
                self.trace.count("requests forgotten", usize::from(failure.reason() == Reason::Forgotten));
                self.check_failure(&question, failure)
            }
            _ if question.was_dropped => Err(format!("p{pid} answers for a namespace that was dropped")),
            (Operation::Get(key), Outcome::Read(read)) => self.check_get(pid, &question, key, read),
            (Operation::Peek(peek), Outcome::Peeked(peeked)) => {
                self.trace.count("keys peeked", peeked.reads.len());
                let mut reads = peeked.indexes.iter().zip(&peeked.reads);
                reads.try_for_each(|(&index, read)| {
                    self.check_get(pid, &question, &peek.keys[index as usize], read)
                })
            }
            (Operation::Transaction(transaction), _) => self.check_transaction(pid, transaction, outcome),
            (Operation::Poll(_), Outcome::Polled(polled)) => self.check_polled(pid, polled),
            (Operation::ShardVersion(_), &Outcome::ShardVersion(version)) => {
                let (&shard, horizon) = question.horizons.first_key_value().unwrap();
                let is_ours = |key: &[u8]| keys::namespace_of(key) == Some(question.namespace_id);
                let least = self.after_commits(shard, horizon, is_ours)?;
                let newest = horizon.promised.keys().fold(least, |a, &b| a.max(b));
                ensure!(newest.0 <= version, "p{pid} gives a stale version of a shard");
                Ok(())
            }
            (Operation::Etcd(call), Outcome::Etcd(answer)) if !operation.is_write() => {
                self.check_etcd_read(pid, &question, call, answer)
            }
            (write, outcome) if write.is_write() => self.check_write(pid, &question, write, outcome),
            _ => Err(format!("p{pid} answers a read with {outcome:?}")),
        }
    }

    /// Nothing here damages a synced byte, or sends a bad request.
    pub fn check_failure(&self, question: &Question, failure: &Failure) -> Verdict {
        let is_due = match failure.reason() {
            Reason::Unknown | Reason::Unavailable | Reason::Forgotten | Reason::NoSpace => true,
            Reason::NoNamespace => question.namespace_id > crate::clients::LASTING_NAMESPACES,
            Reason::Invalid => !question.was_upgraded && failure.message.contains("disco upgrade"),
            _ => false,
        };
        ensure!(is_due, "I11: a call fails as {:?} for no cause: {}", failure.reason(), failure.message);
        Ok(())
    }
}
