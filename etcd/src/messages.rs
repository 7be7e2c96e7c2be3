//! etcd's messages, and the commands that carry them to a namespace's owner.

use bytes::Bytes;
use disco_proto::Span;
use disco_proto::v1::EtcdCall;
use disco_proto::v1::etcd_call::Kind as CallKind;
use prost::Message;

use self::commands::Command;
use self::commands::command::Kind;
pub use self::generated::disco::etcd as commands;
pub use self::generated::etcdserverpb::*;
pub use self::generated::mvccpb::*;
use self::range_request::{SortOrder, SortTarget};
use crate::parts::{Level, check_parts};

pub(crate) const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The keys that a request's `key` and `range_end` stand for.
pub fn span_of(key: &Bytes, range_end: &Bytes) -> Span {
    match &range_end[..] {
        [] => Span::of_key(key.clone()),
        [0] => Span { start: key.clone(), end: None },
        _ => Span { start: key.clone(), end: Some(range_end.max(key).clone()) },
    }
}

/// What starts a field that has a length. Its number must be under 16.
pub(crate) fn key_of_field(number: u8) -> u8 {
    const HAS_LENGTH: u8 = 2;
    number << 3 | HAS_LENGTH
}

/// Adds a field to an encoded message, which saves copying a large one.
pub(crate) fn append_field(out: &mut Vec<u8>, number: u8, field: &impl Message) {
    out.push(key_of_field(number));
    field.encode_length_delimited(out).expect("a vector has room");
}

impl RangeRequest {
    /// Otherwise its limit is applied only after a sort.
    pub(crate) fn is_in_key_order(&self) -> bool {
        self.sort_target() == SortTarget::Key && self.sort_order() != SortOrder::Descend
    }

    pub(crate) fn has_filters(&self) -> bool {
        [self.min_mod_revision, self.max_mod_revision, self.min_create_revision, self.max_create_revision]
            != [0; 4]
    }
}

impl TxnRequest {
    fn may_write(&self) -> bool {
        self.success.iter().chain(&self.failure).any(|operation| match &operation.request {
            Some(request_op::Request::RequestRange(_)) => false,
            Some(request_op::Request::RequestTxn(nested)) => nested.may_write(),
            _ => true,
        })
    }
}

impl Kind {
    pub fn call_kind(&self) -> CallKind {
        match self {
            Self::Poll(_) => CallKind::Poll,
            Self::Txn(txn) if !txn.may_write() => CallKind::Read,
            Self::Range(_) | Self::TimeToLive(_) | Self::Leases(_) | Self::Head(_) | Self::Usage(_) => {
                CallKind::Read
            }
            _ => CallKind::Write,
        }
    }

    /// The key that it is mainly about, if any.
    pub fn first_key(&self) -> Option<&Bytes> {
        match self {
            Self::Range(RangeRequest { key, .. })
            | Self::Put(PutRequest { key, .. })
            | Self::DeleteRange(DeleteRangeRequest { key, .. }) => Some(key),
            Self::Txn(txn) => txn.compare.first().map(|compare| &compare.key),
            _ => None,
        }
    }

    /// It has no request id yet.
    pub fn into_call(self) -> EtcdCall {
        let (kind, command) = (self.call_kind().into(), Command { kind: Some(self) });
        EtcdCall { request_id: None, kind, command: command.encode_to_vec().into() }
    }

    /// `None` if it is malformed, or of another kind than the one that its sender's rights were checked for.
    pub fn of_call(call: &EtcdCall) -> Option<Self> {
        check_parts(&call.command, Level::Command).ok()?;
        Command::decode(call.command.clone()).ok()?.kind.filter(|kind| kind.call_kind() == call.kind())
    }
}

mod generated {
    pub mod mvccpb {
        include!(concat!(env!("OUT_DIR"), "/mvccpb.rs"));
    }

    pub mod etcdserverpb {
        include!(concat!(env!("OUT_DIR"), "/etcdserverpb.rs"));
    }

    pub mod disco {
        pub mod etcd {
            include!(concat!(env!("OUT_DIR"), "/disco.etcd.rs"));
        }
    }
}
