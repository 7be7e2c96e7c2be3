//! What a client asked of etcd's API and what it was told. `docs/check/etcd.md` defines these as JSON.
//!
//! A field with no comment means what it does in etcd.

#![allow(missing_docs)]

use serde::{Deserialize, Serialize};

/// The trace format that these records need.
const FORMAT: u64 = 2;

/// A call, or one response of a watch.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Record {
    pub client: String,
    /// Each is an etcd of its own, which is empty and at revision 1 when the history begins.
    #[serde(default, skip_serializing_if = "is_default")]
    pub namespace: String,
    /// Nanoseconds. For a watch, when it was asked for.
    pub start: i64,
    /// When the response came, or the caller gave up.
    pub end: i64,
    /// Of the header, or 0 if there is none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub revision: i64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub raft_term: i64,
    pub request: Request,
    pub response: Response,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Range(Range),
    Put(Put),
    Delete(Delete),
    Txn(Txn),
    Compact {
        revision: i64,
    },
    /// No two grants may have the same id.
    Grant {
        lease: i64,
    },
    KeepAlive {
        lease: i64,
    },
    Revoke {
        lease: i64,
    },
    Watch(Watch),
}

/// Makes a struct whose JSON may leave out every field that is zero, false or empty.
macro_rules! messages {
    ($($(#[$about:meta])* $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty),* $(,)? })*) => {$(
        $(#[$about])*
        #[derive(Clone, Debug, Default, Deserialize, Serialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {$(
            $(#[$doc])*
            #[serde(skip_serializing_if = "is_default")]
            pub $field: $type,
        )*}
    )*};
}

messages! {
    #[derive(PartialEq)]
    KeyValue { key: String, value: String, create_revision: i64, mod_revision: i64, version: i64, lease: i64 }

    /// A delete has only a key and a `mod_revision`, and so its `version` is 0.
    #[derive(PartialEq)]
    Event { kv: KeyValue, prev_kv: Option<KeyValue> }

    Range { key: String, range_end: String, revision: i64, limit: usize, keys_only: bool, count_only: bool }

    Put { key: String, value: String, lease: i64, prev_kv: bool, ignore_value: bool, ignore_lease: bool }

    Delete { key: String, range_end: String, prev_kv: bool }

    Watch {
        /// Names it in the whole history. One that is resumed is a new watch.
        id: u64,
        key: String,
        range_end: String,
        start_revision: i64,
        prev_kv: bool,
        no_put: bool,
        no_delete: bool,
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub struct Txn {
    pub compare: Vec<Compare>,
    pub success: Vec<Request>,
    pub failure: Vec<Request>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Compare {
    pub key: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub range_end: String,
    pub result: Relation,
    pub target: Target,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Relation {
    Equal,
    NotEqual,
    Less,
    Greater,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Target {
    Version(i64),
    CreateRevision(i64),
    ModRevision(i64),
    Lease(i64),
    Value(String),
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum Response {
    Range {
        kvs: Vec<KeyValue>,
        count: usize,
        more: bool,
    },
    Put {
        prev_kv: Option<KeyValue>,
    },
    Delete {
        deleted: usize,
        prev_kvs: Vec<KeyValue>,
    },
    Txn {
        succeeded: bool,
        responses: Vec<Response>,
    },
    /// Of a grant or a keepalive, in seconds.
    Lease {
        ttl: u32,
    },
    /// Of a compaction or a revocation.
    Done,
    Created,
    /// With its fragments joined.
    Events(Vec<Event>),
    Progress,
    /// A watch was cancelled, with this `compact_revision`.
    CompactedAt(i64),
    /// This and the next two are etcd's errors.
    Compacted,
    FutureRevision,
    LeaseNotFound,
    /// It had no effect, and says nothing about the store.
    Failed,
    /// It may take effect at any time after its start, or never.
    #[default]
    Unknown,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Record {
    /// A line of a trace, without its line break.
    pub fn to_json(&self) -> String {
        let fields = serde_json::to_string(self).unwrap_or_default();
        fields.replacen('{', &format!(r#"{{"format":{FORMAT},"op":"etcd","#), 1)
    }

    /// The parts of the request that are no Txn: those that ran, or all if the response does not say which.
    pub(super) fn operations(&self) -> Vec<&Request> {
        let mut found = Vec::new();
        self.request.flatten(&self.response, &mut found);
        found
    }
}

impl Default for Request {
    fn default() -> Self {
        Self::Range(Range::default())
    }
}

impl Request {
    fn flatten<'a>(&'a self, response: &Response, found: &mut Vec<&'a Self>) {
        match (self, response) {
            (Self::Txn(txn), Response::Txn { succeeded, responses }) => {
                let branch = if *succeeded { &txn.success } else { &txn.failure };
                branch.iter().zip(responses).for_each(|(part, response)| part.flatten(response, found));
            }
            (Self::Txn(txn), _) => {
                txn.success.iter().chain(&txn.failure).for_each(|part| part.flatten(response, found))
            }
            _ => found.push(self),
        }
    }
}

impl Response {
    /// Whether it is the answer to a request that reads or writes keys, and no error.
    pub(super) fn is_result(&self) -> bool {
        matches!(self, Self::Range { .. } | Self::Put { .. } | Self::Delete { .. } | Self::Txn { .. })
    }

    pub(super) fn took_a_revision(&self) -> bool {
        match self {
            Self::Put { .. } | Self::Delete { deleted: 1.., .. } => true,
            Self::Txn { responses, .. } => responses.iter().any(Self::took_a_revision),
            _ => false,
        }
    }
}

impl Event {
    pub(super) fn is_delete(&self) -> bool {
        self.kv.version == 0
    }
}

/// An empty `range_end` means one key, and a zero byte every key from `first` on.
pub(super) fn covers(first: &str, range_end: &str, key: &str) -> bool {
    if range_end.is_empty() { key == first } else { key >= first && (range_end == "\0" || key < range_end) }
}
