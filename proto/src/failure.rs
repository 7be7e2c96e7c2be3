//! Failures, and how they travel in a gRPC status.

use prost::Message;
use tonic::metadata::MetadataValue;
use tonic::{Code, Status};

use crate::v1::{Failure, Reason};

const TRAILER: &str = "disco-failure-bin";

impl Failure {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason: reason.into(), message: message.into(), ..Self::default() }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(Reason::Invalid, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Reason::Unavailable, message)
    }

    pub fn unknown(message: impl Into<String>) -> Self {
        Self::new(Reason::Unknown, message)
    }

    /// Whether the owner decided it by the request's id, so that it holds for every attempt.
    pub fn is_decided(&self) -> bool {
        matches!(self.reason(), Reason::ConditionFailed | Reason::CannotAdd)
    }

    /// Whether another attempt at a read may succeed.
    pub fn is_passing(&self) -> bool {
        matches!(self.reason(), Reason::Unavailable | Reason::Unknown)
    }

    /// The failure that a server put in `status`. `None` if the status comes from the transport.
    pub fn from_status(status: &Status) -> Option<Self> {
        Self::decode(status.metadata().get_bin(TRAILER)?.to_bytes().ok()?).ok()
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let code = match failure.reason() {
            Reason::Unknown => Code::Unknown,
            Reason::ConditionFailed => Code::FailedPrecondition,
            Reason::Unavailable => Code::Unavailable,
            Reason::Forgotten => Code::Aborted,
            Reason::Invalid | Reason::CannotAdd => Code::InvalidArgument,
            Reason::NoNamespace => Code::NotFound,
            Reason::NamespaceExists => Code::AlreadyExists,
            Reason::WrongCluster => Code::PermissionDenied,
            Reason::NoSpace | Reason::TooManyWatches => Code::ResourceExhausted,
            Reason::Damaged => Code::DataLoss,
            Reason::Unauthenticated => Code::Unauthenticated,
            Reason::Forbidden => Code::PermissionDenied,
        };
        let mut status = Status::new(code, failure.message.clone());
        status.metadata_mut().insert_bin(TRAILER, MetadataValue::from_bytes(&failure.encode_to_vec()));
        status
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_survives_a_status_and_a_transport_error_is_none() {
        let failure = Failure { condition: 2, version: 9, ..Failure::new(Reason::ConditionFailed, "no") };
        let status = Status::from(failure.clone());
        assert_eq!(status.code(), Code::FailedPrecondition);
        assert_eq!(Failure::from_status(&status), Some(failure));
        assert_eq!(Failure::from_status(&Status::unavailable("connection reset")), None);
    }
}
