//! Namespaces and their settings.

use std::fmt;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::clock::millis;
use disco_proto::v1;

/// How a namespace spreads its keys, and when it acknowledges a write.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// Keys are spread by their hash. A write is acknowledged once it is durable.
    #[default]
    Default,
    /// Keys with the same first `prefix_len` bytes, or the same up to a delimiter, share a shard, so they can be
    /// written in one batch and read as one snapshot. A write is acknowledged once it is durable.
    Locality,
    /// Keys are spread by their hash. An unconditional write is acknowledged once it is buffered, so a crash can
    /// lose the newest writes that nobody has read.
    Write,
    /// The namespace is an etcd to that store's clients, and is written only by them. All its keys share a shard.
    Etcd,
}

impl fmt::Display for Mode {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Default => "default",
            Self::Locality => "locality",
            Self::Write => "write",
            Self::Etcd => "etcd",
        })
    }
}

/// The settings of a new namespace. Only its history can be changed later.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct NamespaceOptions {
    mode: Mode,
    prefix_len: u32,
    batch_size: u32,
    delimiter: Option<Bytes>,
    segments: u32,
    history: Duration,
}

impl NamespaceOptions {
    /// A namespace in this mode, with the mode's defaults.
    pub fn new(mode: Mode) -> Self {
        Self { mode, ..Self::default() }
    }

    /// With [`Mode::Locality`]: how many leading bytes of a key choose its shard. The default is 8.
    pub fn prefix_len(self, prefix_len: u32) -> Self {
        Self { prefix_len, ..self }
    }

    /// With [`Mode::Locality`], in place of a prefix length: all of a key up to and with this delimiter chooses its
    /// shard. It has 1 to 16 bytes.
    pub fn delimiter(self, delimiter: impl AsRef<[u8]>) -> Self {
        Self { delimiter: Some(Bytes::copy_from_slice(delimiter.as_ref())), ..self }
    }

    /// Which occurrence of the delimiter ends that part: 2 gives `tenants/17/` of `tenants/17/users/1`. The default
    /// is 1, and the most 64. A key with fewer is routed by all of it.
    pub fn segments(self, segments: u32) -> Self {
        Self { segments, ..self }
    }

    /// With [`Mode::Write`]: how many writes a server buffers before it flushes them. The default is 1,000.
    pub fn batch_size(self, batch_size: u32) -> Self {
        Self { batch_size, ..self }
    }

    /// Stores every change for this long, so that a watch can go on from a cursor of that age. The default is not to,
    /// and the most 3,650 days.
    pub fn history(self, history: Duration) -> Self {
        Self { history, ..self }
    }

    #[doc(hidden)]
    pub fn request(&self, name: &str) -> v1::CreateNamespaceRequest {
        let mode = match self.mode {
            Mode::Default => v1::Mode::Default,
            Mode::Locality if self.delimiter.is_some() => v1::Mode::Delimiter,
            Mode::Locality => v1::Mode::Locality,
            Mode::Write => v1::Mode::Write,
            Mode::Etcd => v1::Mode::Etcd,
        };
        v1::CreateNamespaceRequest {
            name: name.to_owned(),
            mode: mode.into(),
            prefix_len: self.prefix_len,
            batch_size: self.batch_size,
            delimiter: self.delimiter.clone().unwrap_or_default(),
            segments: self.segments,
            history_ms: millis(self.history),
            ..Default::default()
        }
    }
}

/// Describes a namespace. To use one, see [`Client::with_namespace`](crate::Client::with_namespace).
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Namespace {
    /// Its name.
    pub name: String,
    /// Its mode.
    pub mode: Mode,
    /// With [`Mode::Locality`] and no delimiter: how many leading bytes of a key choose its shard.
    pub prefix_len: Option<u32>,
    /// With [`Mode::Write`]: how many writes a server buffers before it flushes them.
    pub batch_size: Option<u32>,
    /// With [`Mode::Locality`]: what ends the part of a key that chooses its shard.
    pub delimiter: Option<Bytes>,
    /// With a delimiter: which occurrence of it ends that part.
    pub segments: Option<u32>,
    /// How long it stores changes for watches. Zero if it does not.
    pub history: Duration,
}

impl Namespace {
    pub(crate) fn from_wire(namespace: &v1::Namespace) -> Self {
        let mode = match namespace.mode() {
            v1::Mode::Default => Mode::Default,
            v1::Mode::Locality | v1::Mode::Delimiter => Mode::Locality,
            v1::Mode::Write => Mode::Write,
            v1::Mode::Etcd => Mode::Etcd,
        };
        let is_delimited = namespace.mode() == v1::Mode::Delimiter;
        Self {
            name: namespace.name.clone(),
            mode,
            prefix_len: (mode == Mode::Locality && !is_delimited).then_some(namespace.prefix_len),
            batch_size: (mode == Mode::Write).then_some(namespace.batch_size),
            delimiter: is_delimited.then(|| namespace.delimiter.clone()),
            segments: is_delimited.then_some(namespace.segments),
            history: Duration::from_millis(namespace.history_ms),
        }
    }
}
