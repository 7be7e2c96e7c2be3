//! The report as one page. It holds a window of operations for each of the keys that matter most.

use std::cmp::Reverse;
use std::io::{self, Write};

use disco_text::quote;
use hashbrown::HashMap;
use itertools::Itertools;
use serde_json::{Value, json};

use super::{Report, Violation, describe, overview};
use crate::history::*;
use crate::limits::{PAGE_FAULTS, PAGE_KEYS, PAGE_OPERATIONS, PAGE_OPERATIONS_PER_KEY};

/// An entry of the key picker.
struct View<'a> {
    keys: Vec<KeyId>,
    violation: Option<&'a Violation>,
    operations: Vec<u32>,
}

impl Report {
    /// Writes one self-contained page, with a timeline of the `history` that was checked.
    pub fn write_html(&self, history: &History, mut out: impl Write) -> io::Result<()> {
        if (history.len(), history.key_count()) != (self.operations, self.keys) {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "the report is of another history"));
        }
        // With no `<` in it, the data cannot end its script element.
        let data = data(self, history).to_string().replace('<', "\\u003c");
        write!(
            out,
            include_str!("page.html"),
            style = concat!(include_str!("base.css"), include_str!("page.css")),
            script = concat!(
                include_str!("draw.js"),
                include_str!("timeline.js"),
                include_str!("cycle.js"),
                include_str!("plots.js"),
                include_str!("overview.js"),
                include_str!("page.js")
            ),
            data = data
        )?;
        out.flush()
    }
}

fn data(report: &Report, history: &History) -> Value {
    // Times count from the first operation, because a script's numbers cannot hold nanoseconds since 1970.
    let starts = || history.operations.iter().map(|operation| operation.start);
    let origin = starts().min().unwrap_or(0);
    let since = |time: i64| (i128::from(time) - i128::from(origin)) as f64;
    let views = views(report, history);
    let window = (PAGE_OPERATIONS / views.len().max(1)).min(PAGE_OPERATIONS_PER_KEY);
    let view = |(at, view): (usize, View)| {
        view.data(history, if at == 0 { PAGE_OPERATIONS_PER_KEY } else { window }, &since)
    };
    let fault = |fault: &Fault| {
        let words = [&fault.name, &fault.target].into_iter().filter(|word| !word.is_empty());
        let name = words.map(|word| quote::name(word.as_bytes())).join(" ");
        json!({"kind": quote::name(fault.name.as_bytes()), "name": name, "start": since(fault.start), "end": since(fault.end)})
    };
    let metrics = &report.findings.metrics;
    json!({
        "headline": report.headline(),
        "extent": report.extent(),
        "facts": report.facts(),
        "warnings": report.warnings,
        "clocked": history.clocked(),
        "duration": since(starts().max().unwrap_or(0)),
        "keys": report.keys,
        // A script's numbers hold 53 bits.
        "seed": report.seed.map(|seed| seed.to_string()),
        "overview": overview::data(history, &since),
        "fault_count": history.faults.len(),
        "views": views.into_iter().enumerate().map(view).collect::<Value>(),
        "faults": history.faults.iter().take(PAGE_FAULTS).map(fault).collect::<Value>(),
        "quartiles": metrics.quartiles,
        "gamma": metrics.over_time.iter().map(|b| json!({"start": since(b.start), "end": since(b.end), "score": b.gamma_ns})).collect::<Value>(),
    })
}

/// The violations, then other keys that are not atomic, then the busiest keys.
fn views<'a>(report: &'a Report, history: &History) -> Vec<View<'a>> {
    let view = |keys, violation| View { keys, violation, operations: Vec::new() };
    let violations = report.findings.violations.iter().filter(|violation| !violation.is_of_etcd);
    let mut views: Vec<_> = violations.map(|v| view(v.key_ids.clone(), Some(v))).collect();
    let mut counts = vec![0u32; history.key_count()];
    for operation in &history.operations {
        history.each_named_key(operation, |key| counts[key as usize] += 1);
    }
    let busiest = (0..counts.len() as KeyId).sorted_by_key(|&key| Reverse(counts[key as usize]));
    let not_atomic = report.findings.metrics.keys.iter().map(|key| key.id);
    for key in not_atomic.chain(busiest) {
        if views.len() >= PAGE_KEYS {
            break;
        } else if views.iter().all(|view| view.keys != [key]) {
            views.push(view(vec![key], None));
        }
    }

    let mut by_key = HashMap::<_, Vec<_>>::new();
    for (at, view) in views.iter().enumerate() {
        view.keys.iter().for_each(|&key| by_key.entry(key).or_default().push(at));
    }
    for (number, operation) in (0..).zip(&history.operations) {
        let mut add = |key| {
            for &at in by_key.get(&key).into_iter().flatten() {
                if views[at].operations.last() != Some(&number) {
                    views[at].operations.push(number);
                }
            }
        };
        if let Some(range) = history.range_of(operation) {
            let covered =
                |&key: &KeyId| history.key(key).0 == range.namespace && range.covers(history.key(key).1);
            by_key.keys().copied().filter(covered).for_each(&mut add);
        }
        history.each_named_key(operation, add);
    }
    views
}

impl View<'_> {
    fn data(mut self, history: &History, window: usize, since: &dyn Fn(i64) -> f64) -> Value {
        let by_start = |&number: &u32| (history.operations[number as usize].start, number);
        self.operations.sort_unstable_by_key(by_start);
        let entries = self.violation.iter().flat_map(|violation| violation.witness.iter().rev().take(window));
        let witness: Vec<_> = entries.map(|entry| entry.number).collect();
        // Most of the window comes before the witness's last operation.
        let focus = witness
            .first()
            .map_or(0, |last| self.operations.partition_point(|n| by_start(n) < by_start(last)));
        let end = (focus + window / 4).max(window).min(self.operations.len());
        let shown = self.operations[end.saturating_sub(window)..end].iter().chain(&witness);
        let shown = shown.sorted_unstable_by_key(|number| by_start(number)).dedup();
        let entries = self.violation.iter().flat_map(|violation| &violation.witness);
        let labels: HashMap<_, _> =
            entries.filter_map(|entry| Some((entry.number, entry.label.as_ref()?))).collect();
        let row = |&number: &u32| {
            let operation = &history.operations[number as usize];
            let deletes = history.range_of(operation).is_some_and(|range| range.kind == RangeKind::Delete);
            let only_reads = history.is_txn(number)
                && matches!(operation.action, Action::Batch(at) if history.batches[at as usize].writes.is_empty());
            let label = labels.get(&number).map(|label| format!("{label} ")).unwrap_or_default();
            let kind = match (operation.status, operation.action) {
                (Status::Fail, _) => "failed",
                (Status::Unknown, _) => "unknown",
                (Status::ConditionFailed, _) | (_, Action::Get(..) | Action::Range(_) | Action::Watch(_))
                    if !deletes =>
                {
                    "read"
                }
                _ if only_reads => "read",
                _ => "write",
            };
            json!({
                "client": describe::client(history, number),
                "start": since(operation.start),
                "end": (operation.end != NEVER).then(|| since(operation.end)),
                "kind": kind,
                "text": label + &describe::operation(history, operation, &self.keys),
                "place": quote::place(&history.source_of(number).name, operation.line),
                "witness": witness.contains(&number),
            })
        };
        let name = match self.violation {
            Some(Violation { place, reason: Some(reason), .. }) => format!("{place}: {reason}"),
            Some(violation) => violation.place.clone(),
            None => describe::key(history, self.keys[0]),
        };
        let arrows = self.violation.iter().flat_map(|violation| {
            violation.cycle.iter().take(window).map(|arrow| {
                let (from, dependency) = (&violation.witness[arrow.from].label, arrow.dependency.name());
                json!({"from": from, "ends": arrow.ends, "dependency": dependency, "meaning": arrow.meaning})
            })
        });
        json!({
            "name": name,
            "reason": self.violation.and_then(|violation| violation.reason.as_ref()),
            "cycle": arrows.collect::<Value>(),
            "total": self.operations.len().max(witness.len()),
            "operations": shown.map(row).collect::<Value>(),
        })
    }
}
