//! What is wrong with one file.

use std::fmt;
use std::path::PathBuf;

use disco_storage::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ProblemKind {
    Damaged,
    Missing,
    /// It may be sound: the file system gave an error, or it is in a newer format.
    Unreadable,
    /// Nothing names it.
    Orphaned,
}

impl ProblemKind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Damaged => "damaged",
            Self::Missing => "missing",
            Self::Unreadable => "unreadable",
            Self::Orphaned => "orphaned",
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Problem {
    pub kind: ProblemKind,
    pub file: PathBuf,
    /// Empty where the kind says it all.
    pub detail: String,
}

impl Problem {
    pub(crate) fn new(kind: ProblemKind, file: PathBuf, detail: impl ToString) -> Self {
        Self { kind, file, detail: detail.to_string() }
    }

    /// `file` is what was being read, for an error that names none.
    pub(crate) fn of(error: Error, file: PathBuf) -> Self {
        let is_missing = error.is_missing();
        match error {
            Error::Damaged { file, .. } if is_missing => Self::new(ProblemKind::Missing, file, ""),
            Error::Damaged { file, problem } => Self::new(ProblemKind::Damaged, file, problem),
            Error::Mount { file, source } => Self::new(ProblemKind::Unreadable, file, source),
            other => Self::new(ProblemKind::Unreadable, file, other),
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is {}", self.file.display(), self.kind.name())?;
        if self.detail.is_empty() { Ok(()) } else { write!(f, ": {}", self.detail) }
    }
}

/// The first few faults, for an error message.
pub(crate) fn name_some<'a>(faults: impl IntoIterator<Item = &'a Problem>) -> String {
    const NAMED: usize = 5;
    let faults: std::collections::BTreeSet<_> = faults.into_iter().collect();
    let mut named: Vec<_> = faults.iter().take(NAMED).map(ToString::to_string).collect();
    named.extend((faults.len() > NAMED).then(|| format!("{} more files", faults.len() - NAMED)));
    named.join("; ")
}

pub(crate) fn not_whole<'a>(faults: impl IntoIterator<Item = &'a Problem>) -> disco_catalog::Error {
    let faults = name_some(faults);
    disco_catalog::Error::Unavailable(format!("the backup is not whole, so nothing was restored: {faults}"))
}
