//! Checks what a run recorded.

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use disco_checker::{Checker, History, Report, Verdict};
use disco_proto::v1::Mode;
use disco_testbed::s3::Usage;

use crate::etcd;
use crate::kind::Injected;
use crate::losses::Losses;
use crate::observer::Epochs;
use crate::trace;
use crate::workload::{Counts, Recording};

const CHECK_TIMEOUT: Duration = Duration::from_secs(300);

pub struct Outcome {
    pub report: Report,
    pub history: History,
    pub faults: Vec<Injected>,
    /// The longest that one shard went without taking a write and a read.
    pub longest_outage: Duration,
    /// In WRITE mode: how many acknowledged writes are known to be lost.
    pub lost_writes: Option<usize>,
    pub counts: Counts,
    pub etcd: etcd::Counts,
    /// On a bucket: what the servers asked of it.
    pub requests: Option<Usage>,
    /// Wrong answers, besides those that the report shows.
    pub violations: Vec<String>,
    /// Other failures: no progress, a stuck shard, a server that panicked.
    pub problems: Vec<String>,
}

impl Outcome {
    pub fn found_violation(&self) -> bool {
        self.report.verdict() == Verdict::Violation || !self.violations.is_empty()
    }

    pub fn passed(&self) -> bool {
        self.report.verdict() == Verdict::Linearizable
            && self.violations.is_empty()
            && self.problems.is_empty()
    }
}

/// Writes the whole trace, of loads on different namespaces, to the new file `path`, and checks it. It blocks.
pub fn judge(
    recordings: &[Recording],
    epochs: &Epochs,
    faults: Vec<Injected>,
    path: &Path,
) -> io::Result<Outcome> {
    judge_with(recordings, epochs, faults, path, None)
}

/// The same, with the trace and the counts of a load on the etcd ports.
pub(crate) fn judge_with(
    recordings: &[Recording],
    epochs: &Epochs,
    faults: Vec<Injected>,
    path: &Path,
    etcd: Option<(PathBuf, etcd::Counts)>,
) -> io::Result<Outcome> {
    let loads = recordings.iter().map(|load| Ok((load.trace_file.as_path(), losses_of(load, epochs)?)));
    let loads = loads.collect::<io::Result<Vec<_>>>()?;
    trace::save(path, &faults, &loads)?;
    let (etcd_trace, etcd) = etcd.unzip();
    let traces = Vec::from_iter([path.to_owned()].into_iter().chain(etcd_trace));
    let (history, report) =
        Checker::new().timeout(CHECK_TIMEOUT).check_files(&traces).map_err(io::Error::other)?;
    let (losses, tallies) =
        (loads.iter().flat_map(|load| &load.1), recordings.iter().map(|load| &load.tally));
    let violations = tallies.clone().filter_map(|tally| tally.violation.clone());
    let mut counts = Counts::default();
    tallies.clone().for_each(|tally| counts += tally.counts);
    Ok(Outcome {
        report,
        history,
        faults,
        longest_outage: tallies.clone().map(|tally| tally.longest_outage).max().unwrap_or_default(),
        lost_writes: losses.clone().map(Losses::count).reduce(|sum, lost| sum + lost),
        counts,
        etcd: etcd.unwrap_or_default(),
        requests: None,
        violations: losses.filter_map(Losses::past_the_limit).chain(violations).collect(),
        problems: tallies.flat_map(|tally| tally.problems.clone()).collect(),
    })
}

fn losses_of<'a>(load: &'a Recording, epochs: &'a Epochs) -> io::Result<Option<Losses<'a>>> {
    // A line that cannot be read fails the saving of the trace.
    let records = trace::lines(&load.trace_file)?.map_while(|line| serde_json::from_str(&line.ok()?).ok());
    let may_lose = load.layout.namespace.mode() == Mode::Write;
    Ok(may_lose.then(|| Losses::judge(&load.layout, epochs, load.contents.as_ref(), records)))
}

#[cfg(test)]
mod tests {
    use disco_proto::v1::{Namespace, RouteMap, ShardRoute};

    use super::*;
    use crate::workload::keys::Layout;

    fn judge(mode: Mode, last_read: &str) -> Outcome {
        let dir = tempfile::tempdir().unwrap();
        let put = r#"{"client":"a","op":"put","key":"k","value":"v","version":4294967297,"start":1,"end":2}"#;
        let get = format!(r#"{{"client":"a","op":"get","key":"k",{last_read},"start":3,"end":4}}"#);
        let trace = dir.path().join("clients.jsonl");
        std::fs::write(&trace, format!("{put}\n{get}\n")).unwrap();
        let namespace = Namespace { id: 1, mode: mode.into(), batch_size: 16, ..Default::default() };
        let map = RouteMap { shards: vec![ShardRoute::default()], ..Default::default() };
        let mut epochs = Epochs::default();
        epochs.latest.insert(disco_proto::ids::ShardId(0), disco_proto::ids::Epoch(1));
        let recording =
            Recording { trace_file: trace, layout: Layout { namespace, map }, ..Recording::default() };
        super::judge(&[recording], &epochs, Vec::new(), &dir.path().join("whole.jsonl")).unwrap()
    }

    #[test]
    fn a_write_lost_with_no_change_of_owner_fails_the_run_in_any_mode() {
        for mode in [Mode::Default, Mode::Write] {
            assert!(judge(mode, r#""value":"v","version":4294967297"#).passed());
            let outcome = judge(mode, r#""value":null"#);
            assert!(outcome.found_violation() && !outcome.passed());
        }
    }
}
