//! Errors as etcd's clients know them. They recognise most by the exact text.

use disco_proto::v1::{Failure, Reason};
use tonic::{Code, Status};

use crate::messages::commands::Error;

/// Has what the exact text leaves out.
const CAUSE: &str = "disco-cause";

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        use Code::*;
        let (code, text) = match error {
            Error::EmptyKey => (InvalidArgument, "etcdserver: key is not provided"),
            Error::KeyNotFound => (InvalidArgument, "etcdserver: key not found"),
            Error::ValueProvided => (InvalidArgument, "etcdserver: value is provided"),
            Error::LeaseProvided => (InvalidArgument, "etcdserver: lease is provided"),
            Error::TooManyOperations => (InvalidArgument, "etcdserver: too many operations in txn request"),
            Error::DuplicateKey => (InvalidArgument, "etcdserver: duplicate key given in txn request"),
            Error::InvalidSort => (InvalidArgument, "etcdserver: invalid sort option"),
            Error::RequestTooLarge => (InvalidArgument, "etcdserver: request is too large"),
            Error::Compacted => (OutOfRange, "etcdserver: mvcc: required revision has been compacted"),
            Error::FutureRevision => (OutOfRange, "etcdserver: mvcc: required revision is a future revision"),
            Error::LeaseNotFound => (NotFound, "etcdserver: requested lease not found"),
            Error::LeaseExists => (FailedPrecondition, "etcdserver: lease already exists"),
            Error::TtlTooLarge => (OutOfRange, "etcdserver: too large lease TTL"),
            Error::KeyTooLong => (InvalidArgument, "disco: the key is over the limit of 8192 bytes"),
            Error::RevisionTooLarge => (
                InvalidArgument,
                "disco: one revision changes at most 131072 keys, of 32 MiB with their values; change them in parts",
            ),
            Error::AnswerTooLarge => (
                ResourceExhausted,
                "disco: the answer would be over an eighth of the server's --memory; ask for pages, with a limit",
            ),
            Error::Importing => (
                FailedPrecondition,
                "disco: an import into the namespace has not ended; if it was cut off, drop the namespace, create it \
                 and import again",
            ),
            Error::NotNew => (
                FailedPrecondition,
                "disco: the namespace has been written to or imported into; import into one that was just created",
            ),
            Error::BadImport => (InvalidArgument, "disco: a part of the import contradicts the others"),
            Error::None => (Internal, "disco: the owner gave an error that this server does not know"),
        };
        Status::new(code, text)
    }
}

pub(crate) fn status_of(failure: Failure) -> Status {
    let (code, text) = match failure.reason() {
        Reason::Unknown | Reason::Unavailable | Reason::Forgotten => {
            (Code::Unavailable, "etcdserver: request timed out")
        }
        Reason::NoSpace => (Code::ResourceExhausted, "etcdserver: mvcc: database space exceeded"),
        Reason::Unauthenticated => (Code::Unauthenticated, "etcdserver: invalid auth token"),
        Reason::Forbidden => (Code::PermissionDenied, "etcdserver: permission denied"),
        _ => return own_status(failure),
    };
    with_cause(Status::new(code, text), &failure)
}

/// For what etcd has no text for.
pub(crate) fn own_status(failure: Failure) -> Status {
    let text = format!("disco: {}", failure.message);
    match failure.reason() {
        // NotFound would stand for a lease.
        Reason::NoNamespace => Status::failed_precondition(text),
        _ => Status::new(Status::from(failure).code(), text),
    }
}

pub(crate) fn with_cause(mut status: Status, failure: &Failure) -> Status {
    if let Ok(cause) = failure.message.parse() {
        status.metadata_mut().insert(CAUSE, cause);
    }
    status
}

pub(crate) fn malformed(error: prost::DecodeError) -> Status {
    Status::invalid_argument(format!("disco: the message is malformed: {error}"))
}
