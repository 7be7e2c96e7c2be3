//! The report as JSON. Its fields are a promise: add to them, never change them.

use serde_json::{Value, json};

use super::Report;
use super::metrics::{Metrics, Worst};

impl Report {
    /// Everything in the report, as the JSON object that `disco check --json` prints.
    pub fn to_json(&self) -> String {
        value(self).to_string()
    }
}

fn value(report: &Report) -> Value {
    let (findings, metrics) = (&report.findings, report.metrics_of_all());
    let Metrics { gamma: worst_gamma, delta: worst_delta, left_out, .. } = &findings.metrics;
    let undefined = left_out.as_deref().or(worst_gamma.undefined).or(worst_delta.undefined);
    let partial = |worst: &Worst| json!({"ns": (worst.keys > 0).then_some(worst.nanos), "keys": worst.keys});
    let level = |at: usize| metrics.map(|metrics| metrics.levels()[at].1 == 0);
    let anomalies = metrics.map(|metrics| metrics.anomalies.by_name(findings.missing_writes));
    let rate = |(name, count)| (name, count as f64 / findings.reads.max(1) as f64);
    json!({
        "linearizable": report.verdict().is_linearizable(),
        "undecided_reason": report.undecided_reason(),
        "undecided_keys": findings.open_keys,
        "operations": report.operations,
        "ignored_operations": report.ignored,
        "etcd_records": report.etcd_records,
        "dropped_records": report.dropped,
        "reads": findings.reads,
        "keys": report.keys,
        "faults": report.faults,
        "safe": level(0),
        "regular": level(1),
        "atomic": level(2),
        "level_violations": metrics.map(|metrics| metrics.levels().into_iter().collect::<Value>()),
        "anomalies": anomalies.map(Value::from_iter),
        "anomaly_rates": anomalies.map(|counts| Value::from_iter(counts.map(rate))),
        "gamma_ns": report.gamma_nanos(),
        "delta_ns": report.delta_nanos(),
        "gamma": metrics.filter(|metrics| metrics.gamma.undefined.is_none()).map(gamma),
        "by_key": metrics.map(|metrics| &metrics.keys),
        "undefined_reason": undefined,
        "partial": undefined.map(|_| json!({"gamma": partial(worst_gamma), "delta": partial(worst_delta)})),
        "violation_count": findings.violation_count,
        "violations": findings.violations,
        "witness": findings.violations.first().map_or(&[][..], |violation| &violation.witness),
        "warnings": report.warnings,
    })
}

fn gamma(metrics: &Metrics) -> Value {
    let (proportion, standard_error) = metrics.proportion();
    let named = |[min, q1, median, q3, max]: [f64; 5]| json!({"min": min, "q1": q1, "median": median, "q3": q3, "max": max});
    json!({
        "values": metrics.values,
        "anomalous_values": metrics.anomalous_values,
        "proportion": proportion,
        "standard_error": standard_error,
        "scores_ns": metrics.quartiles.map(named),
        "over_time": metrics.over_time,
    })
}
