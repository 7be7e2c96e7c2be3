//! Why a transfer ended early, sorted by what the caller should do.

use std::fmt::Display;
use std::io;

use disco_client::ErrorKind;
use disco_storage::leveldb_directory;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The input or the options are at fault. Repeating will not help.
    #[error("{0}")]
    Refused(String),
    /// A disk failed, or stored data is damaged.
    #[error("{0}")]
    Failed(String),
    #[error(transparent)]
    Cluster(#[from] disco_client::Error),
    /// The stream that an export goes to took no more.
    #[error("cannot write the output: {0}")]
    Output(io::Error),
    #[error("interrupted")]
    Interrupted,
}

impl Error {
    /// The token is at fault. Repeating will not help.
    pub fn is_denied(&self) -> bool {
        matches!(self, Self::Cluster(error) if matches!(error.kind(), ErrorKind::Forbidden | ErrorKind::Unauthenticated))
    }

    /// For any other input to a namespace in mode etcd.
    pub fn only_from_etcd() -> Self {
        let cause = "the namespace is in mode etcd, and can be imported into only from etcd://; choose another \
                     with --namespace, or put the keys through the etcd port";
        Self::Refused(cause.to_owned())
    }

    pub(crate) fn at_line(line: u64, cause: impl Display) -> Self {
        Self::Refused(format!("line {line}: {cause}"))
    }

    pub(crate) fn unreadable(error: io::Error) -> Self {
        Self::Failed(format!("cannot read the input: {error}"))
    }

    pub(crate) fn in_leveldb(error: leveldb_directory::Error) -> Self {
        if error.is_damage() { Self::Failed(error.to_string()) } else { Self::Refused(error.to_string()) }
    }
}

impl From<disco_catalog::Error> for Error {
    fn from(error: disco_catalog::Error) -> Self {
        match error {
            disco_catalog::Error::Refused(why) => Self::Refused(why),
            disco_catalog::Error::Unavailable(why) => Self::Failed(why),
        }
    }
}

impl From<disco_text::Error> for Error {
    fn from(error: disco_text::Error) -> Self {
        match error {
            disco_text::Error::Io(error) => Self::unreadable(error),
            refusal => Self::Refused(refusal.to_string()),
        }
    }
}
