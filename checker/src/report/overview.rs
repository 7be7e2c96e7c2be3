//! The whole run in figures: calls and latency over time, and outages.

use itertools::Itertools;
use serde::Serialize;
use serde_json::{Value, json};

use crate::history::{History, NEVER, Operation, Status};
use crate::limits::{OUTAGE_NANOS, OVERVIEW_OPERATIONS, PAGE_FAULTS, TIME_BUCKETS};

/// A call's start and end on the page's clock, and whether it succeeded.
type Call = (f64, f64, bool);

/// A span in which some keys completed no call.
#[derive(Clone, Copy, Serialize)]
struct Outage {
    start: f64,
    end: f64,
}

/// `None` for a history with no clock, or one so short that its timeline shows it all.
pub fn data(history: &History, since: &dyn Fn(i64) -> f64) -> Option<Value> {
    let is_short = history.faults.is_empty() && history.len() < OVERVIEW_OPERATIONS;
    if !history.clocked() || history.is_empty() || is_short {
        return None;
    }
    let call = |&Operation { start, end, status, .. }: &Operation| -> Call {
        let succeeded = matches!(status, Status::Ok | Status::ConditionFailed);
        (since(start), since(if end == NEVER { start } else { end }), succeeded)
    };
    let calls = || history.operations.iter().filter(|operation| operation.is_call()).map(call);
    let ends = calls().map(|call| call.1).chain(history.faults.iter().map(|fault| since(fault.end)));
    let duration = ends.fold(1.0, f64::max);
    // The latencies of the calls that succeeded in each span, and the number that did not.
    let mut spans = vec![(Vec::new(), 0); TIME_BUCKETS];
    for (start, end, succeeded) in calls() {
        let span = &mut spans[((end / duration * TIME_BUCKETS as f64) as usize).min(TIME_BUCKETS - 1)];
        if succeeded { span.0.push(end - start) } else { span.1 += 1 }
    }
    let span = |(mut latencies, failed): (Vec<f64>, u64)| {
        latencies.sort_unstable_by(f64::total_cmp);
        let [median, p99, max] =
            [50, 99, 100].map(|rank| latencies.get((latencies.len() * rank).saturating_sub(1) / 100));
        json!({"ok": latencies.len(), "failed": failed, "median": median, "p99": p99, "max": max})
    };
    let mut by_key = vec![Vec::new(); history.key_count()];
    for operation in history.operations.iter().filter(|operation| operation.is_call()) {
        history.each_named_key(operation, |key| by_key[key as usize].push(call(operation)));
    }
    let outages = merged(by_key.into_iter().flat_map(outages_of), 0.0).collect_vec();
    Some(json!({
        "duration": duration,
        "clients": history.callers.iter().map(|caller| caller.client).unique().count(),
        "spans": spans.into_iter().map(span).collect::<Value>(),
        "outages": outages[..outages.len().min(PAGE_FAULTS)],
        "outage_count": outages.len(),
    }))
}

/// Of one key. A call counts until it ends or any call succeeds, so that one slow client makes no outage.
fn outages_of(mut calls: Vec<Call>) -> Vec<Outage> {
    let mut successes: Vec<_> = calls.iter().filter(|call| call.2).map(|call| call.1).collect();
    successes.sort_unstable_by(f64::total_cmp);
    calls.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let next_success = |call: &Call| successes.get(successes.partition_point(|&time| time < call.0));
    let wait =
        |call: &Call| Outage { start: call.0, end: call.1.min(*next_success(call).unwrap_or(&call.1)) };
    // Calls that fail at once, again and again, are one outage.
    let between_successes = calls.chunk_by(|a, b| next_success(a) == next_success(b));
    let waits = between_successes.flat_map(|calls| merged(calls.iter().map(wait), OUTAGE_NANOS));
    waits.filter(|wait| wait.end - wait.start >= OUTAGE_NANOS).collect()
}

/// Joins those that are no more than `gap` apart.
fn merged(outages: impl Iterator<Item = Outage>, gap: f64) -> impl Iterator<Item = Outage> {
    outages.sorted_unstable_by(|a, b| a.start.total_cmp(&b.start)).coalesce(move |last, next| {
        let joined = Outage { end: last.end.max(next.end), ..last };
        if next.start <= last.end + gap { Ok(joined) } else { Err((last, next)) }
    })
}
