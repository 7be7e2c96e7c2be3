//! What is wrong with one file.

use std::fmt;
use std::path::PathBuf;

use disco_storage::Error;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum FaultKind {
    Damaged,
    Missing,
    /// It may be sound: the file system gave an error, or it is in a newer format.
    Unreadable,
    /// Nothing names it.
    Orphaned,
}

impl FaultKind {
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
pub struct Fault {
    pub kind: FaultKind,
    pub file: PathBuf,
    /// Empty where the kind says it all.
    pub detail: String,
}

impl Fault {
    pub(super) fn new(kind: FaultKind, file: PathBuf, detail: impl ToString) -> Self {
        Self { kind, file, detail: detail.to_string() }
    }

    /// `file` is what was being read, for an error that names none.
    pub(super) fn of(error: Error, file: PathBuf) -> Self {
        let is_missing = error.is_missing();
        match error {
            Error::Damaged { file, .. } if is_missing => Self::new(FaultKind::Missing, file, ""),
            Error::Damaged { file, problem } => Self::new(FaultKind::Damaged, file, problem),
            Error::Mount { file, source } => Self::new(FaultKind::Unreadable, file, source),
            other => Self::new(FaultKind::Unreadable, file, other),
        }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is {}", self.file.display(), self.kind.name())?;
        if self.detail.is_empty() { Ok(()) } else { write!(f, ": {}", self.detail) }
    }
}

/// The first few faults, for an error message.
pub(super) fn name_some<'a>(faults: impl IntoIterator<Item = &'a Fault>) -> String {
    const NAMED: usize = 5;
    let faults: std::collections::BTreeSet<_> = faults.into_iter().collect();
    let mut named: Vec<_> = faults.iter().take(NAMED).map(ToString::to_string).collect();
    named.extend((faults.len() > NAMED).then(|| format!("{} more files", faults.len() - NAMED)));
    named.join("; ")
}
