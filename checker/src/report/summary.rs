//! The report for people.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use disco_text::quote::{self, count};
use itertools::izip;

use super::metrics::{Metrics, Worst};
use super::violation::{Entry, Violation};
use super::{Report, Verdict};

/// The witnesses that are printed, and the operations of each.
const SHOWN_VIOLATIONS: usize = 3;
const SHOWN_OPERATIONS: usize = 30;
const GAMMA: &str = "how much longer every operation would have to be for no read to look wrong";
const DELTA: &str = "how much earlier every read would have to start for none to look stale";

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.headline(), self.extent())?;
        for violation in self.findings.violations.iter().take(SHOWN_VIOLATIONS) {
            write!(f, "\n\n{violation}")?;
        }
        if self.findings.violation_count > SHOWN_VIOLATIONS {
            let others = count(self.findings.violation_count - SHOWN_VIOLATIONS, "violation");
            let place = if self.etcd_records == 0 { " on other keys" } else { " more" };
            write!(f, "\n\n… and {others}{place}")?;
        }
        if self.operations == 0 && self.etcd_records > 0 {
            return Ok(());
        }
        writeln!(f)?;
        self.facts().iter().try_for_each(|(name, text)| write!(f, "\n{name:<10} {text}"))
    }
}

impl Report {
    pub(super) fn headline(&self) -> &'static str {
        match self.verdict() {
            Verdict::Linearizable => "linearizable",
            Verdict::Violation => "not linearizable",
            Verdict::Undecided => "undecided",
        }
    }

    pub(super) fn extent(&self) -> String {
        let mut text = format!("{} on {}", count(self.operations, "operation"), count(self.keys, "key"));
        if self.ignored > 0 {
            text += &format!(" ({} failed or unanswered)", self.ignored);
        }
        if self.etcd_records > 0 {
            let before = if self.operations == 0 { String::new() } else { text + ", and " };
            text = format!("{before}{} of etcd's API", count(self.etcd_records, "record"));
        }
        if let Some(reason) = self.undecided_reason() {
            text += &format!("; {reason}");
        }
        if self.findings.open_keys > 0 {
            text += &format!("; {} not decided", count(self.findings.open_keys, "key"));
        }
        text
    }

    /// The levels, anomalies and metrics, as rows of a name and a text.
    pub(super) fn facts(&self) -> Vec<(&'static str, String)> {
        let (metrics, all, mut facts) = (&self.findings.metrics, self.keys, Vec::new());
        match (&metrics.left_out, metrics.measured_keys) {
            (Some(reason), 0) => return vec![("metrics", format!("none: {reason}"))],
            (Some(reason), keys) => facts
                .push(("metrics", format!("for {keys} of {all} keys only, unlike the verdict: {reason}"))),
            (None, _) => {}
        }
        let level = |(name, reads): (&str, u64)| match reads {
            0 => name.to_owned(),
            _ => format!("not {name} ({})", count(reads as usize, "read")),
        };
        facts.push(("levels", metrics.levels().map(level).join(", ")));
        let mut name = "anomalies";
        let anomalies = metrics.anomalies.by_name(self.findings.missing_writes);
        for (kind, reads) in anomalies.into_iter().filter(|&(_, reads)| reads > 0) {
            let rate = percent(reads as f64 / self.findings.reads.max(1) as f64);
            facts.push((std::mem::take(&mut name), format!("{kind} {reads} ({rate} of reads)")));
        }
        let span = |Worst { nanos, keys, undefined }, meaning| match undefined {
            None => format!("{}: {meaning}", rounded(nanos)),
            Some(reason) if keys == 0 => format!("undefined: {reason}"),
            Some(reason) => {
                format!("{} on {keys} of {all} keys: {meaning}; undefined where {reason}", rounded(nanos))
            }
        };
        facts.extend([("Γ", span(metrics.gamma, GAMMA)), ("Δ", span(metrics.delta, DELTA))]);
        facts.extend(spread(metrics).into_iter().flatten());
        facts
    }
}

fn spread(metrics: &Metrics) -> Option<[(&'static str, String); 2]> {
    let [min, q1, median, q3, max] = metrics.quartiles?.map(|score| rounded(score.round() as u64));
    let (share, error) = metrics.proportion();
    let (anomalous, all) = (metrics.anomalous_values, metrics.values);
    Some([
        ("values", format!("{anomalous} of {all} in an anomaly ({} ± {})", percent(share), percent(error))),
        ("Γ scores", format!("min {min}, quartiles {q1}, {median}, {q3}, max {max}")),
    ])
}

impl Display for Violation {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let origin = self.witness.first().map_or(0, |first| first.start);
        let time = |time: i64| {
            if self.clocked { format!("+{}", nanos(time.abs_diff(origin))) } else { format!("#{time}") }
        };
        let row = |entry: &Entry| {
            let times = format!("{} to {}", time(entry.start), entry.end.map_or("?".into(), time));
            [quote::place(&entry.file, entry.line), entry.client.clone(), times, entry.operation.clone()]
        };
        // The end of a long witness is where it goes wrong. What an arrow names is shown wherever it is.
        let arrows = &self.cycle[..self.cycle.len().min(SHOWN_OPERATIONS)];
        let end = self.witness.len().saturating_sub(SHOWN_OPERATIONS)..self.witness.len();
        let shown: BTreeSet<_> = arrows.iter().flat_map(|arrow| [arrow.from, arrow.to]).chain(end).collect();
        let rows: Vec<_> = shown.iter().map(|&at| row(&self.witness[at])).collect();
        let [a, b, c] = [0, 1, 2].map(|at| rows.iter().map(|row| row[at].chars().count()).max().unwrap_or(0));
        write!(f, "Witness on {}: {}", self.place, self.reason.as_deref().unwrap_or("no order explains"))?;
        let labels = shown.iter().map(|&at| self.witness[at].label.as_deref().unwrap_or_default());
        let width =
            labels.clone().map(str::len).max().filter(|&width| width > 0).map_or(0, |width| width + 2);
        let mut next = 0;
        for (&at, label, [place, client, times, what]) in izip!(&shown, labels, &rows) {
            if at > next {
                let noun = if next == 0 { "earlier operation" } else { "more operation" };
                write!(f, "\n  … {}, then", count(at - next, noun))?;
            }
            next = at + 1;
            write!(f, "\n  {label:<width$}{place:<a$}  {client:<b$}  {times:<c$}  {what}")?;
        }
        for arrow in arrows {
            write!(f, "\n  {}  {}: {}", arrow.ends, arrow.dependency.name(), arrow.meaning)?;
        }
        match self.cycle.len().saturating_sub(SHOWN_OPERATIONS) {
            0 => Ok(()),
            more => write!(f, "\n  … and {}", count(more, "more edge")),
        }
    }
}

fn nanos(nanos: u64) -> String {
    format!("{:?}", Duration::from_nanos(nanos))
}

/// Three significant digits, rounded up, since Γ and Δ are bounds.
fn rounded(exact: u64) -> String {
    let step = 10u64.pow(exact.max(100).ilog10() - 2);
    nanos(exact.div_ceil(step).saturating_mul(step))
}

/// Three significant digits, since rates are often tiny.
fn percent(share: f64) -> String {
    let decimals = if share > 0.0 { (-share.log10().floor()).clamp(0.0, 9.0) as usize } else { 0 };
    format!("{:.decimals$}%", share * 100.0)
}
