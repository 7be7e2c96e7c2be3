//! The cluster's records, as JSON with a format version. `docs/internals/formats.md` describes them.
//!
//! A record holds its own format, so whoever changes one writes it back as it was. Only an upgrade raises that (I13).

mod cluster;
mod member;
mod namespaces;
mod shard;

use bytes::Bytes;
use disco_proto::ids::Format;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::cluster::{Config, EngineKind, Evictions, Ledger, Master};
pub use self::member::{Member, MemberState};
pub use self::namespaces::{Delimiter, Namespace, Namespaces};
pub use self::shard::{Hold, HoldStage, Move, Owner, Pin, Shard};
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
