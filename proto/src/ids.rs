//! The numbers that name things in a cluster.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ShardId(pub u32);

impl fmt::Display for ShardId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The version of a cluster's stored formats, which says what features it offers (I13).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Format(pub u32);

impl Format {
    pub const FIRST: Self = Self(1);
    pub const NEWEST: Self = Self(2);

    /// Servers of the first format send none.
    pub fn from_wire(number: u32) -> Self {
        Self(number).max(Self::FIRST)
    }

    pub fn is_first(&self) -> bool {
        *self == Self::FIRST
    }

    pub fn is_known(self) -> bool {
        (Self::FIRST..=Self::NEWEST).contains(&self)
    }
}

/// What does not name its format is of the first.
impl Default for Format {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for Format {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Counts a shard's owners. One epoch has one owner, ever.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Epoch(pub u32);

impl Epoch {
    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

/// An epoch in the high half, and a count of the shard's log entries in that epoch in the low half (I6).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(pub u64);

impl Version {
    /// Comes before every write of `epoch`, and after every write of an earlier one.
    pub fn start_of(epoch: Epoch) -> Self {
        Self(u64::from(epoch.0) << 32)
    }

    pub fn epoch(self) -> Epoch {
        Epoch((self.0 >> 32) as u32)
    }

    pub fn counter(self) -> u32 {
        self.0 as u32
    }

    /// `None` when the epoch has no versions left.
    pub fn next(self) -> Option<Self> {
        (self.counter() < u32::MAX).then(|| Self(self.0 + 1))
    }
}

/// One membership of one server, and the name of its commit log. Random, and never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct IncarnationId(pub u64);

impl fmt::Display for IncarnationId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for IncarnationId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

impl From<IncarnationId> for String {
    fn from(id: IncarnationId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for IncarnationId {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}

/// The start of one segment of one commit log.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LogPosition {
    pub log: IncarnationId,
    pub segment: u32,
}

/// Tells apart the files of one shard on the mount. The epoch keeps two owners from writing the same one (I7).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FileId {
    pub epoch: Epoch,
    pub number: u64,
}
