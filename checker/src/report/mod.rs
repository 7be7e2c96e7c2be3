//! The result of a check, and its forms for people, programs and browsers.

mod cycle;
pub(crate) mod describe;
mod html;
mod json;
mod kind;
mod metrics;
mod overview;
mod summary;
mod violation;

use crate::history::History;
use crate::history::access::is_ignored;
pub(crate) use cycle::{Dependency, Link};
pub(crate) use kind::{Breach, Kind};
pub(crate) use metrics::{Metrics, UNFINISHED};
pub(crate) use violation::{Entry, Violation};

pub(crate) const UNMARKED_BOUNDS: &str =
    "start_key, end_key and reverse were ignored in a getrange that lacks \"format\":2";

/// Whether a history is linearizable.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// It is.
    Linearizable,
    /// It is not.
    Violation,
    /// A limit ended the check first, or the trace lost writes that could explain what looks wrong.
    Undecided,
}

impl Verdict {
    /// As JSON gives it.
    pub(crate) fn is_linearizable(self) -> Option<bool> {
        (self != Self::Undecided).then_some(self == Self::Linearizable)
    }
}

#[derive(Debug, Default)]
pub(crate) struct Findings {
    /// Keys, or groups of keys, with a violation, and the witnesses of the first few.
    pub violation_count: usize,
    pub violations: Vec<Violation>,
    /// Why a history in which no violation was proved is not known to be linearizable.
    pub undecided: Option<&'static str>,
    pub open_keys: usize,
    pub reads: u64,
    pub missing_writes: u64,
    pub counts_set_aside: bool,
    pub metrics: Metrics,
}

/// What a check found. It displays as a short summary for people.
#[derive(Debug)]
pub struct Report {
    findings: Findings,
    operations: usize,
    ignored: usize,
    etcd_records: usize,
    keys: usize,
    faults: usize,
    dropped: u64,
    warnings: Vec<String>,
    seed: Option<u64>,
}

impl Report {
    pub(crate) fn new(history: &History, skew: i64, findings: Findings) -> Self {
        let ignored = history.operations.iter().filter(|operation| is_ignored(history, operation)).count();
        let (dropped, missing) = (history.losses.records, findings.missing_writes);
        let etcd_records = history.etcd.len();
        let mut warnings = history.warnings.clone();
        if ignored == history.len() && etcd_records == 0 && findings.undecided.is_none() {
            warnings.push(nothing_to_check(ignored > 0));
        }
        if dropped > 0 {
            warnings
                .push(format!("the recorder dropped {dropped} records, so the verdict covers only the rest"));
        }
        if missing > 0 {
            warnings.push(format!(
                "reads of a value that nobody wrote were set aside (missing_write): {missing}"
            ));
        }
        if findings.counts_set_aside {
            warnings.push(
                "counts were not checked, since the store may hold keys that the history never names".into(),
            );
        }
        if history.has_unmarked_bounds {
            warnings.push(UNMARKED_BOUNDS.into());
        }
        if skew != 0 && !history.clocked() {
            warnings.push("skew does not apply to a Jepsen history, whose order is that of its file".into());
        }
        if findings.metrics.abridged {
            warnings.push(
                "too many pairs of values conflict, so the quartiles are of each value's worst score".into(),
            );
        }
        let (operations, keys, faults) = (history.len(), history.key_count(), history.faults.len());
        Self { findings, operations, ignored, etcd_records, keys, faults, dropped, warnings, seed: None }
    }

    /// Shows on the page the seed of the run that made the history.
    #[doc(hidden)]
    pub fn with_seed(self, seed: u64) -> Self {
        Self { seed: Some(seed), ..self }
    }

    /// Whether the history is linearizable.
    pub fn verdict(&self) -> Verdict {
        match self.findings {
            Findings { violation_count: 1.., .. } => Verdict::Violation,
            Findings { undecided: Some(_), .. } => Verdict::Undecided,
            _ => Verdict::Linearizable,
        }
    }

    /// The file and line of each operation in the witness of the first violation. They conflict by themselves.
    pub fn witness(&self) -> impl Iterator<Item = (&str, u64)> {
        let entries = self.findings.violations.iter().take(1).flat_map(|violation| &violation.witness);
        entries.map(|entry| (entry.file.as_str(), entry.line.into()))
    }

    /// Γ: how much every operation must be widened in all to make each key atomic. `None` where undefined.
    pub fn gamma_nanos(&self) -> Option<u64> {
        self.metrics_of_all()?.gamma.of_all()
    }

    /// Δ: how much earlier every read must start to make each key atomic. `None` where undefined.
    pub fn delta_nanos(&self) -> Option<u64> {
        self.metrics_of_all()?.delta.of_all()
    }

    /// What a user should know about the input, such as a last line that was cut short.
    pub fn warnings(&self) -> impl Iterator<Item = &str> {
        self.warnings.iter().map(String::as_str)
    }

    /// The metrics, if they leave out no key.
    fn metrics_of_all(&self) -> Option<&Metrics> {
        Some(&self.findings.metrics).filter(|metrics| metrics.left_out.is_none())
    }

    fn undecided_reason(&self) -> Option<&'static str> {
        self.findings.undecided.filter(|_| self.verdict() == Verdict::Undecided)
    }
}

pub(crate) fn nothing_to_check(some_were_ignored: bool) -> String {
    let which = if some_were_ignored { " but failed and unanswered ones" } else { "" };
    format!("the history has no operations{which}, so there was nothing to check")
}
