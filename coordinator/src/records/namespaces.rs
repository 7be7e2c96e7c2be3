//! The one record that lists every namespace.

use disco_proto::ids::Format;
use disco_proto::v1;
use serde::{Deserialize, Serialize};

use super::{Record, Singleton};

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

impl Record for Namespaces {}

impl Singleton for Namespaces {
    const NAME: &str = "namespaces";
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
