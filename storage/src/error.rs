//! Storage errors, sorted by what the caller should do. Each names its file (I9).

use std::fmt::Display;
use std::io;
use std::path::{Path, PathBuf};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// A file on the mount is not what was written. No server can do better.
    #[error("{} is damaged: {problem}; put back a good copy of it", .file.display())]
    Damaged { file: PathBuf, problem: String },
    /// The mount failed a call. A later one may work.
    #[error("cannot use {}: {source}", .file.display())]
    Mount { file: PathBuf, source: io::Error },
    /// The local disk failed, or holds something wrong. The mount still has everything.
    #[error("cannot use the local copy {}: {problem}", .file.display())]
    Local { file: PathBuf, problem: String },
    /// The files belong to another cluster or another version of DISCO (I10).
    #[error("{0}")]
    Refused(String),
}

const MISSING: &str = "it is missing";

impl Error {
    pub fn missing(file: PathBuf) -> Self {
        Self::damaged(file, MISSING)
    }

    pub fn is_missing(&self) -> bool {
        matches!(self, Self::Damaged { problem, .. } if problem == MISSING)
    }

    /// For a file that should exist.
    pub(crate) fn or_missing(self) -> Self {
        match self {
            Self::Mount { file, source } if source.kind() == io::ErrorKind::NotFound => Self::missing(file),
            other => other,
        }
    }

    /// Whether the mount is out of blocks, inodes or quota.
    pub fn is_no_space(&self) -> bool {
        self.is_of_kind(io::ErrorKind::StorageFull) || self.is_of_kind(io::ErrorKind::QuotaExceeded)
    }

    /// Whether the mount failed a call in that way.
    pub fn is_of_kind(&self, kind: io::ErrorKind) -> bool {
        matches!(self, Self::Mount { source, .. } if source.kind() == kind)
    }

    pub(crate) fn local(file: &Path, problem: impl Display) -> Self {
        Self::Local { file: file.to_owned(), problem: problem.to_string() }
    }

    pub fn damaged(file: PathBuf, problem: impl Display) -> Self {
        Self::Damaged { file, problem: problem.to_string() }
    }

    pub fn unknown_format(file: &Path, found: u32, known: u32) -> Self {
        Self::Refused(format!(
            "{} has format {found}, and this version of DISCO reads format {known}; run a newer one",
            file.display()
        ))
    }
}

/// Names the local file in an error.
pub(crate) trait AtLocal<T> {
    fn at(self, file: &Path) -> Result<T>;
}

impl<T> AtLocal<T> for io::Result<T> {
    fn at(self, file: &Path) -> Result<T> {
        self.map_err(|error| Error::local(file, error))
    }
}
