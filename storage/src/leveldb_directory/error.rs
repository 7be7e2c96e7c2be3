//! What can go wrong with a LevelDB directory. Each error names its file.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use crate::leveldb_format::Problem;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{} is damaged: {problem}", .file.display())]
    Damaged { file: PathBuf, problem: String },
    /// Nothing is known to be damaged: it is no database, is in use, or needs what is not supported.
    #[error("cannot use {}: {problem}", .file.display())]
    Refused { file: PathBuf, problem: String },
    #[error("cannot use {}: {source}", .file.display())]
    Io { file: PathBuf, source: io::Error },
}

impl Error {
    /// Whether a file of the database is missing, or is not what was written.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. })
    }

    pub(super) fn damaged(file: &Path, problem: impl Into<String>) -> Self {
        Self::Damaged { file: file.to_owned(), problem: problem.into() }
    }

    pub(super) fn refused(file: &Path, problem: impl Into<String>) -> Self {
        Self::Refused { file: file.to_owned(), problem: problem.into() }
    }

    pub(super) fn io(file: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::Io { file: file.to_owned(), source }
    }

    /// For a file that the database names, so that it must exist.
    pub(super) fn reading(file: &Path) -> impl FnOnce(Problem) -> Self {
        move |problem| match problem {
            Problem::Io(error) if error.kind() == ErrorKind::NotFound => Self::damaged(file, "it is missing"),
            Problem::Io(error) => Self::io(file)(error),
            Problem::Damaged(problem) => Self::damaged(file, problem),
            Problem::Unsupported(problem) => Self::refused(file, problem),
        }
    }
}
