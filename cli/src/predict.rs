//! `disco predict`: how stale would a quorum store be?

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use disco_checker::predict::{Latency, Prediction, Question, Refusal};

use crate::failure::Failure;
use crate::page_file;

#[derive(clap::Args)]
#[command(
    allow_negative_numbers = true,
    after_help = "\
Examples:
  disco predict --n 3 --r 1 --w 1 --k 2
  disco predict --n 3 --r 1 --w 1 --latency lnkd-disk --t 10ms --html out.html
  disco predict --n 5 --sweep --t 20ms --min-w 2 --latency 'w=exp(5ms),ars=pareto(0.3ms,4)'"
)]
pub struct Args {
    /// Replicas of each key
    #[arg(long, short)]
    n: u32,
    /// Replicas that a read waits for
    #[arg(long, short, required_unless_present = "sweep")]
    r: Option<u32>,
    /// Replicas that a write waits for
    #[arg(long, short, required_unless_present = "sweep")]
    w: Option<u32>,
    /// A read is fresh enough if it returns one of this many latest versions
    #[arg(long, short, default_value_t = 1)]
    k: u32,
    /// A read begins this long after the commit, such as 10ms
    #[arg(long, short, value_name = "DURATION", default_value = "0s", value_parser = humantime::parse_duration)]
    t: std::time::Duration,
    /// lnkd-ssd, lnkd-disk, ymmr, wan, distributions such as 'w=exp(10ms),ars=1ms', or a CSV file of
    /// measured one-way delays in columns W, A, R and S
    #[arg(long, value_name = "MODEL")]
    latency: Option<PathBuf>,
    /// The chance of a fresh read that t-visibility, or a sweep's goal, is to reach
    #[arg(long, value_name = "P", default_value_t = 0.999)]
    probability: f64,
    /// For monotonic reads: writes to a key, by anyone, between two reads of it by one client
    #[arg(long, value_name = "RATIO", default_value_t = 1.0)]
    writes_per_read: f64,
    /// List every R and W, and pick the fastest that meets --k, --t, --probability and --min-w
    #[arg(long, conflicts_with_all = ["r", "w"])]
    sweep: bool,
    /// A sweep's durability goal: replicas that must hold a write when it commits
    #[arg(long, value_name = "W", default_value_t = 1, conflicts_with_all = ["r", "w"])]
    min_w: u32,
    /// Writes to simulate [default: 1000000, and fewer if N is over 10]
    #[arg(long)]
    trials: Option<u64>,
    /// The same seed gives the same figures
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
    /// Also write a page that plots consistency against time
    #[arg(long, value_name = "OUT")]
    html: Option<PathBuf>,
}

pub fn run(options: Args) -> Result<(), Failure> {
    if let Some(page) = &options.html {
        page_file::refuse_overwriting(page, "the latencies", options.latency.as_slice())?;
    }
    let prediction = predict(&options).map_err(|refusal| Failure::Refused(refusal.to_string()))?;
    if let Some(page) = &options.html {
        fs::write(page, prediction.to_html())
            .map_err(|error| Failure::Refused(format!("cannot write {page:?}: {error}")))?;
    }
    for warning in prediction.warnings() {
        let _ = writeln!(io::stderr(), "disco: warning: {warning}");
    }
    let text = if options.json { prediction.to_json() } else { prediction.to_string() };
    writeln!(io::stdout(), "{text}").map_err(Failure::output)
}

fn predict(options: &Args) -> Result<Prediction, Refusal> {
    let Args { n, k, writes_per_read, probability, trials, seed, .. } = *options;
    let latency = options.latency.as_deref().map(Latency::parse).transpose()?;
    let t_ms = options.t.as_nanos() as f64 / 1e6;
    let question = Question { n, k, t_ms, writes_per_read, probability, latency, trials, seed };
    match options.r.zip(options.w) {
        Some((r, w)) => question.predict(r, w),
        None => question.sweep(options.min_w),
    }
}
