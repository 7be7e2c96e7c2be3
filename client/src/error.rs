//! Errors, sorted by what the caller should do.

use disco_proto::delete_range::Unexpected;
use disco_proto::v1::{Failure, Reason};

use crate::Version;

/// What went wrong. Every kind but [`Unknown`](Self::Unknown) means that the call certainly had no effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// A condition did not hold; [`Error::conflict`] says which. Read again and decide anew.
    ConditionFailed,
    /// The request or a setting is malformed or past a limit, an add met no counter or would overflow, or the
    /// cluster needs `disco upgrade`. Repeating it will not help.
    Invalid,
    /// The namespace does not exist.
    NoNamespace,
    /// A namespace of that name exists already.
    NamespaceExists,
    /// Another cluster has taken the addresses of this client's. Connect again to use it.
    WrongCluster,
    /// A disk of the cluster is nearly full. Puts work again once space is freed.
    NoSpace,
    /// A stored file is damaged or missing. The message names it.
    Damaged,
    /// The token or client certificate is missing, wrong or revoked, or the server takes it only over TLS.
    Unauthenticated,
    /// The token or client certificate lacks the right that the call needs.
    Forbidden,
    /// No server could do it by the deadline, a transaction met conflicts until then, or a server is at its limit of
    /// watches. It is safe to try again.
    Unavailable,
    /// A range that must be one snapshot broke off, and its keys have changed since. Read it again.
    RangeChanged,
    /// The write may have taken effect, may still, or may never. Calling again makes a second write, so read
    /// first or use a condition.
    Unknown,
}

/// A condition that did not hold: of a batch the first, and of a transaction any one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Conflict {
    /// Its place among the conditions, from 0.
    pub condition: usize,
    /// The version that its key had, or `None` if the key was absent.
    pub found_version: Option<Version>,
}

/// Why a call gave no result. Match on [`kind`](Self::kind); the text is for people.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    kind: ErrorKind,
    message: String,
    conflict: Option<Conflict>,
    /// A server decided it by the request's id, so it holds for every attempt.
    is_decided: bool,
}

impl Error {
    /// What went wrong.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// With [`ErrorKind::ConditionFailed`], the condition that did not hold.
    pub fn conflict(&self) -> Option<Conflict> {
        self.conflict
    }

    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into(), conflict: None, is_decided: false }
    }

    pub(crate) fn invalid(message: impl Into<String>) -> Self {
        Self::new(ErrorKind::Invalid, message)
    }

    /// For the failure of a call's only attempt.
    #[doc(hidden)]
    pub fn from_failure(failure: Failure) -> Self {
        let kind = match failure.reason() {
            Reason::ConditionFailed => ErrorKind::ConditionFailed,
            Reason::Invalid | Reason::CannotAdd => ErrorKind::Invalid,
            Reason::NoNamespace => ErrorKind::NoNamespace,
            Reason::NamespaceExists => ErrorKind::NamespaceExists,
            Reason::WrongCluster => ErrorKind::WrongCluster,
            Reason::NoSpace => ErrorKind::NoSpace,
            Reason::Damaged => ErrorKind::Damaged,
            Reason::Unauthenticated => ErrorKind::Unauthenticated,
            Reason::Forbidden => ErrorKind::Forbidden,
            Reason::Unavailable | Reason::Forgotten | Reason::TooManyWatches => ErrorKind::Unavailable,
            Reason::Unknown => ErrorKind::Unknown,
        };
        let conflict = (kind == ErrorKind::ConditionFailed).then(|| Conflict {
            condition: failure.condition as usize,
            found_version: (failure.version != 0).then(|| failure.version.into()),
        });
        let is_decided = failure.is_decided() || kind == ErrorKind::NamespaceExists;
        Self { kind, message: failure.message, conflict, is_decided }
    }

    /// Whether the same call may succeed later.
    pub(crate) fn is_passing(&self) -> bool {
        matches!(self.kind, ErrorKind::Unavailable | ErrorKind::Unknown)
    }

    /// For a write of which some attempt may have been applied. Later refusals say nothing about that one (I11).
    pub(crate) fn in_doubt(self) -> Self {
        match self.is_decided {
            true => self,
            false => Self::new(
                ErrorKind::Unknown,
                format!("the outcome is unknown, and the change may still take effect: {}", self.message),
            ),
        }
    }
}

impl Unexpected for Error {
    fn unexpected() -> Self {
        Self::from_failure(Failure::unexpected())
    }
}
