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

mod history;
mod reads;
mod records;
pub mod recovery;
mod writes;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use disco_coordinator::backend::{Folder, Key, Stored};
use disco_coordinator::records::{Member, Namespaces, Record, Shard, Singleton};
use disco_proto::first_token;
use disco_proto::ids::{IncarnationId, ShardId, Version};
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, Namespace, Reason};

use self::history::History;
use self::reads::Horizon;
use self::records::Records;
pub use self::writes::CLIENT_MARK;
use self::writes::Intent;
use crate::trace::Trace;
use crate::world::Files;

pub type Verdict = Result<(), String>;

pub struct Oracle {
    pub records: Records,
    trace: Arc<Trace>,
    /// By shard.
    histories: Vec<History>,
    /// By stamp: every write that a client has begun.
    intents: Vec<Intent>,
    /// By shard: writes that were acknowledged from the buffer, until an answer has shown them.
    promised: Vec<BTreeMap<Version, u64>>,
    /// By owner and namespace: those of them that are not synced.
    unsynced: BTreeMap<(IncarnationId, u32), BTreeSet<(ShardId, Version)>>,
    namespaces: BTreeMap<u32, Namespace>,
    /// Those whose drop has returned.
    dropped: BTreeSet<u32>,
}

/// What was known when a call began.
pub struct Question {
    namespace_id: u32,
    was_dropped: bool,
    horizons: BTreeMap<ShardId, Horizon>,
}

impl Oracle {
    pub fn new(shards: u32, trace: Arc<Trace>) -> Self {
        Self {
            records: Records::new(shards),
            trace,
            histories: (0..shards).map(|_| History::default()).collect(),
            intents: Vec::new(),
            promised: vec![BTreeMap::new(); shards as usize],
            unsynced: BTreeMap::new(),
            namespaces: BTreeMap::new(),
            dropped: BTreeSet::new(),
        }
    }

    pub fn shard_of(&self, namespace_id: u32, key: &[u8]) -> ShardId {
        let (token, count) = (self.namespaces[&namespace_id].token(key), self.histories.len() as u32);
        ShardId((0..count).rfind(|&shard| first_token(shard, count) <= token).unwrap_or(0))
    }

    pub fn learn_namespace(&mut self, namespace: Namespace) {
        self.namespaces.insert(namespace.id, namespace);
    }

    pub fn namespace_dropped(&mut self, id: u32) {
        self.trace.count("namespaces dropped", 1);
        self.dropped.insert(id);
    }

    pub fn committed(&mut self, pid: u32, key: &Key, stored: Option<&Stored>, files: &Files) -> Verdict {
        fn decode<T: Record>(key: &Key, stored: Option<&Stored>) -> Option<T> {
            stored.map(|stored| T::decode(key, stored).unwrap().record)
        }
        let text = stored.map_or("nothing".into(), |stored| String::from_utf8_lossy(&stored.data));
        self.trace.event(format_args!("p{pid} sets {}/{} to {text}", key.folder.name(), key.name));
        match key.folder {
            Folder::Members => {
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
                let list = namespaces.map(|namespaces| namespaces.list).unwrap_or_default();
                list.iter().for_each(|namespace| self.learn_namespace(namespace.into()));
                Ok(())
            }
        }
    }

    pub fn ask(&self, namespace_id: u32, operation: &Operation) -> Question {
        let key = match operation {
            Operation::Get(key) => key,
            Operation::Write(write) => &write.mutations[0].key,
        };
        self.question(namespace_id, [self.shard_of(namespace_id, key)])
    }

    pub fn ask_range(&self, namespace_id: u32) -> Question {
        self.question(namespace_id, (0..self.histories.len() as u32).map(ShardId))
    }

    fn question(&self, namespace_id: u32, shards: impl IntoIterator<Item = ShardId>) -> Question {
        let horizons = shards.into_iter().map(|shard| (shard, self.horizon(shard))).collect();
        Question { namespace_id, was_dropped: self.dropped.contains(&namespace_id), horizons }
    }

    pub fn answered(
        &mut self,
        pid: u32,
        question: Question,
        operation: &Operation,
        outcome: &Outcome,
    ) -> Verdict {
        match (operation, outcome) {
            (_, Outcome::Failure(failure)) if failure.reason() != Reason::ConditionFailed => {
                self.trace.event(format_args!("p{pid} refuses a call: {:?}", failure.reason()));
                self.trace.count("requests forgotten", usize::from(failure.reason() == Reason::Forgotten));
                self.check_failure(question.namespace_id, failure)
            }
            _ if question.was_dropped => Err(format!("p{pid} answers for a namespace that was dropped")),
            (Operation::Get(key), Outcome::Read(read)) => self.check_get(pid, &question, key, read),
            (Operation::Write(write), outcome) => self.check_write(pid, &question, write, outcome),
            _ => Err(format!("p{pid} answers a get with {outcome:?}")),
        }
    }

    /// Nothing here damages a synced byte, or sends a bad request.
    pub fn check_failure(&self, namespace_id: u32, failure: &Failure) -> Verdict {
        let is_due = match failure.reason() {
            Reason::Unknown | Reason::Unavailable | Reason::Forgotten | Reason::NoSpace => true,
            Reason::NoNamespace => namespace_id > crate::clients::LASTING_NAMESPACES,
            _ => false,
        };
        ensure!(is_due, "I11: a call fails as {:?} for no cause: {}", failure.reason(), failure.message);
        Ok(())
    }
}
