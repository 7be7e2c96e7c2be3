//! A server's record.

use disco_proto::ids::{Format, IncarnationId};
use serde::{Deserialize, Serialize};

use super::Record;
use crate::backend::{Folder, Key};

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

impl Record for Member {}

impl Member {
    pub fn key(id: IncarnationId) -> Key {
        Key { folder: Folder::Members, name: id.to_string() }
    }
}
