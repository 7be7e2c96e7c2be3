//! What clients and servers alike must know of each kind of call.

use crate::internal::{Part, step};
use crate::v1::call::Operation;
use crate::v1::{Failure, Mode, Namespace, RequestId, etcd_call};
use crate::validate;

impl Operation {
    pub fn is_write(&self) -> bool {
        match self {
            Self::Write(_)
            | Self::Update(_)
            | Self::DeletePiece(_)
            | Self::Renewal(_)
            | Self::Internal(_) => true,
            Self::Transaction(transaction) => !transaction.changes.is_empty(),
            Self::Etcd(call) => call.kind() == etcd_call::Kind::Write,
            Self::Get(_) | Self::Peek(_) | Self::ShardVersion(_) | Self::Poll(_) => false,
        }
    }

    /// `None` for a read.
    pub fn request_id(&mut self) -> Option<&mut Option<RequestId>> {
        match self {
            Self::Write(write) => Some(&mut write.request_id),
            Self::Update(update) => Some(&mut update.request_id),
            Self::DeletePiece(piece) => Some(&mut piece.request_id),
            Self::Renewal(renewal) => Some(&mut renewal.request_id),
            Self::Transaction(it) => (!it.changes.is_empty()).then_some(&mut it.request_id),
            Self::Etcd(it) => (it.kind() == etcd_call::Kind::Write).then_some(&mut it.request_id),
            Self::Get(_) | Self::Peek(_) | Self::ShardVersion(_) | Self::Poll(_) | Self::Internal(_) => None,
        }
    }

    /// What people call it, if it needs format 2.
    pub fn new_feature(&self) -> Option<&'static str> {
        match self {
            Self::Get(_) | Self::Write(_) => None,
            Self::Update(update) if update.changes.iter().any(|it| it.ttl_ms.is_some()) => Some("a lifetime"),
            Self::Update(_) => Some("`add`"),
            Self::Renewal(_) => Some("`renew`"),
            Self::Poll(_) => Some("a watch"),
            Self::Peek(_) => Some("a peek"),
            Self::Transaction(_) | Self::Internal(_) => Some("a transaction"),
            Self::ShardVersion(_) | Self::DeletePiece(_) => Some("deleting a range"),
            Self::Etcd(_) => Some("etcd's API"),
        }
    }

    /// Checks it against the limits, and returns a token of its shard. A peek has that of its first key.
    pub fn token(&self, namespace: &Namespace) -> Result<u64, Failure> {
        let (name, is_etcd) = (&namespace.name, namespace.mode() == Mode::Etcd);
        match self {
            Self::Etcd(_) if is_etcd => Ok(namespace.token(b"")),
            Self::Etcd(_) => Err(Failure::invalid(format!(
                "the namespace {name:?} is not in mode etcd, and a mode never changes; `disco namespace create NAME --mode etcd` makes another"
            ))),
            // The version is asked for only to delete a range.
            _ if is_etcd && (self.is_write() || matches!(self, Self::ShardVersion(_))) => {
                Err(Failure::invalid(format!(
                    "the namespace {name:?} is in mode etcd, and takes writes only on the etcd port (--etcd-listen)"
                )))
            }
            Self::Get(key) => validate::key(key).map(|()| namespace.token(key)),
            Self::Write(write) => validate::write(namespace, &write.conditions, &write.mutations),
            Self::Update(update) => validate::update(namespace, &update.conditions, &update.changes),
            Self::Peek(peek) => validate::peek(&peek.keys).map(|first| namespace.token(first)),
            Self::ShardVersion(token) => Ok(*token),
            Self::DeletePiece(piece) => validate::bounds(&piece.start, &piece.end).map(|()| piece.token),
            Self::Renewal(renewal) => validate::key(&renewal.key)
                .and(validate::ttl(renewal.ttl_ms))
                .map(|()| namespace.token(&renewal.key)),
            Self::Poll(poll) => validate::poll(poll).map(|()| poll.token),
            Self::Transaction(transaction) => {
                validate::transaction(transaction).map(|key| namespace.token(key))
            }
            Self::Internal(_) => Err(Failure::invalid("an internal call has no namespace")),
        }
    }
}

impl step::Kind {
    /// What it asks of its shard's keys, if anything.
    pub fn part(&self) -> Option<&Part> {
        match self {
            Self::Check(home) | Self::Commit(home) => home.part.as_ref(),
            Self::Prepare(part) => Some(part),
            Self::Apply(_) | Self::Release(_) | Self::Inquire(_) => None,
        }
    }
}
