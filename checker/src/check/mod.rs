//! Checks a whole history: of a key-value store, or of a user's own model.

pub mod counts;
pub mod expiry;
mod groups;
pub mod initial;
mod lost;
mod model;
mod run;
mod sums;

use std::fmt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use crate::budget::{Budget, Observer, Progress};
use crate::history::History;
use crate::input::{self, InputError};
use crate::limits::MEMORY_BYTES;
use crate::report::Report;
pub use initial::Initial;
pub use model::{Call, Model, ModelReport};

/// Checks histories. Keys are checked in parallel, on [rayon]'s threads.
///
/// ```
/// use std::time::Duration;
/// use disco_checker::{Checker, History, Verdict};
///
/// // The read seems to end 5 ns before its write begins.
/// let mut history = History::new();
/// history.read("trace", r#"
///     {"client":"a","op":"get","key":"k","value":"1","start":0,"end":10}
///     {"client":"b","op":"put","key":"k","value":"1","start":15,"end":20}
/// "#.as_bytes())?;
///
/// let checker = Checker::new().timeout(Duration::from_secs(60));
/// assert_eq!(checker.check(&history).verdict(), Verdict::Violation);
/// assert_eq!(checker.skew_nanos(3).check(&history).verdict(), Verdict::Linearizable);
/// # Ok::<(), disco_checker::InputError>(())
/// ```
#[derive(Clone, Default)]
#[must_use]
pub struct Checker {
    skew: i64,
    initial: Initial,
    timeout: Option<Duration>,
    memory_limit: Option<u64>,
    observer: Option<Observer>,
}

impl Checker {
    /// No skew, keys that start absent, no time limit, and 4 GiB of memory.
    pub fn new() -> Self {
        Self::default()
    }

    /// Widens every operation by this much at both ends, to allow for clocks that differ. Less than 0 narrows.
    pub fn skew_nanos(self, skew: i64) -> Self {
        Self { skew, ..self }
    }

    /// Says what keys held before the history began.
    pub fn initial(self, initial: Initial) -> Self {
        Self { initial, ..self }
    }

    /// Ends a check as [undecided](crate::Verdict::Undecided) after this long.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: Some(timeout), ..self }
    }

    /// Ends a check as [undecided](crate::Verdict::Undecided) when the whole process holds this many bytes.
    pub fn memory_limit(self, bytes: u64) -> Self {
        Self { memory_limit: Some(bytes), ..self }
    }

    /// Calls `observer`, often and from any thread, as a check goes on.
    pub fn on_progress(self, observer: impl Fn(Progress) + Send + Sync + 'static) -> Self {
        Self { observer: Some(Arc::new(observer)), ..self }
    }

    /// Checks a history of a key-value store.
    pub fn check(&self, history: &History) -> Report {
        run::check(history, self.skew, self.initial, &self.budget())
    }

    /// Reads files, or stdin for `-`, as one history and checks it. The limits cover the reading too.
    pub fn check_files(&self, paths: &[impl AsRef<Path>]) -> Result<(History, Report), InputError> {
        let budget = self.budget();
        let history = input::read_paths(&paths.iter().map(AsRef::as_ref).collect::<Vec<_>>(), &budget)?;
        let report = run::check(&history, self.skew, self.initial, &budget);
        Ok((history, report))
    }

    /// Checks calls against a [`Model`] of your own, within the time and memory limits.
    pub fn check_model<M: Model>(&self, model: &M, calls: &[Call<M::Operation>]) -> ModelReport {
        model::check(model, calls, self.skew, &self.budget())
    }

    fn budget(&self) -> Budget {
        Budget::new(self.timeout, self.memory_limit.unwrap_or(MEMORY_BYTES), self.observer.clone())
    }
}

impl fmt::Debug for Checker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (f.debug_struct("Checker").field("skew", &self.skew).field("initial", &self.initial))
            .field("timeout", &self.timeout)
            .field("memory_limit", &self.memory_limit)
            .finish_non_exhaustive()
    }
}
