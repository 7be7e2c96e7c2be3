//! The study of `bench/study`: one load and one set of faults against four set-ups. See `docs/study.md`.

mod cases;
mod page;
mod stage;
mod staleness;
mod trial;

use std::fs;
use std::path::PathBuf;

use serde_json::json;

use self::cases::Case;
use self::stage::{Setup, Stage};
use crate::Result;

#[derive(Clone, Debug)]
pub struct Settings {
    pub binary: PathBuf,
    pub out: PathBuf,
    pub quick: bool,
}

pub struct Outcome {
    /// The tables, in Markdown.
    pub page: String,
    /// The runs in which a store that promises linearizability had an anomaly.
    pub broken_promises: Vec<String>,
}

/// Writes the tables, the plots and the raw figures.
pub async fn run(settings: &Settings, narrate: &dyn Fn(&str)) -> Result<Outcome> {
    fs::create_dir_all(&settings.out)?;
    let (scratch, cases) = (tempfile::TempDir::with_prefix("disco-study-")?, Case::all(settings.quick));
    let (mut runs, mut staleness, mut broken_promises) = (Vec::new(), Vec::new(), Vec::new());
    for setup in Setup::ALL {
        let stage = Stage::start(setup, &settings.binary).await?;
        if setup == Setup::Redis {
            staleness = staleness::measure(&stage, settings).await?;
        }
        for &case in &cases {
            let (name, trace) = (format!("{}, {case}", setup.name()), scratch.path().join("trace.jsonl"));
            let run = trial::run(&stage, setup, case, Case::calm(settings.quick), &trace)
                .await
                .map_err(|error| format!("{name}: {error}"))?;
            narrate(&format!("{name}: {} of {} reads are anomalies", run.violations.atomic, run.reads));
            if setup.is_linearizable() && run.has_anomaly() {
                let kept = settings.out.join(format!("violation-{}.jsonl", broken_promises.len() + 1));
                fs::copy(&trace, &kept)?;
                broken_promises.push(format!("{name} (trace: {})", kept.display()));
            }
            runs.push(run);
        }
    }
    let raw = serde_json::to_string(&json!({"runs": runs, "redis_staleness": staleness}))?;
    fs::write(settings.out.join("results.json"), raw + "\n")?;
    Ok(Outcome { page: page::write(settings, &runs, &staleness)?, broken_promises })
}
