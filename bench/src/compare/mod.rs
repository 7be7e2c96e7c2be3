//! The experiments of `bench/compare`, on scratch clusters of this machine. Linux only, since it reads `/proc`.

mod accounts;
mod calls;
mod context;
mod echo;
mod etcd;
mod experiments;
mod index;
mod outage;
mod page_cache;
mod placed;
mod results;
mod sites;
mod sizes;
mod space;
mod tally;
mod turns;
mod unary;
mod watchers;

use std::path::PathBuf;
use std::time::Instant;

use clap::builder::{PossibleValue, PossibleValuesParser};

use self::context::Context;
use self::experiments::{ALL, BASELINE};
use self::results::Results;
use self::sizes::Sizes;
use crate::{Common, Result, existing_file};

#[derive(Clone, clap::Parser)]
pub struct Args {
    /// The experiments to run [default: all]
    #[arg(value_name = "EXPERIMENT", value_parser = names(), requires_if(BASELINE, "baseline"))]
    names: Vec<String>,
    #[command(flatten)]
    common: Common,
    /// Another `disco`, whose servers the experiment `baseline` compares with
    #[arg(long, value_name = "PATH", value_parser = existing_file)]
    baseline: Option<PathBuf>,
    /// How often to run each case [default: 3, or with --quick 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u8).range(1..))]
    rounds: Option<u8>,
    /// Make every run this many times as long
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=100))]
    stretch: u32,
    /// One more argument for every `disco init`, as in --init-arg=--shards=16
    #[arg(long, value_name = "ARG", allow_hyphen_values = true)]
    init_arg: Vec<String>,
    /// One more argument for every `disco serve`
    #[arg(long, value_name = "ARG", allow_hyphen_values = true)]
    serve_arg: Vec<String>,
}

fn names() -> PossibleValuesParser {
    ALL.iter().map(|experiment| PossibleValue::new(experiment.name).help(experiment.title)).into()
}

impl Args {
    fn sizes(&self) -> Sizes {
        let sizes = if self.common.quick { Sizes::QUICK } else { Sizes::FULL };
        let rounds = self.rounds.map_or(sizes.rounds, usize::from);
        Sizes { rounds, unit: sizes.unit * self.stretch, ..sizes }
    }

    fn chooses(&self, name: &str) -> bool {
        match &self.names[..] {
            [] => name != BASELINE || self.baseline.is_some(),
            names => names.iter().any(|chosen| chosen == name),
        }
    }
}

/// Runs the experiments, writes each one's files, and returns the main table. One that fails does not stop the others.
pub async fn run(args: Args) -> Result<String> {
    let out = args.common.create_out("performance")?;
    let (mut context, mut failed) = (Context::new(args.clone()), Vec::new());
    for experiment in ALL.iter().filter(|experiment| args.chooses(experiment.name)) {
        let name = experiment.name;
        eprintln!("{name}: {}", experiment.title);
        if !experiment.shares_stores {
            context.stop_stores();
        }
        let (start, mut results) = (Instant::now(), Results::new(name));
        match (experiment.run)(&mut context, &mut results).await {
            Ok(()) => results.save(experiment.title, &args, &out)?,
            Err(error) => {
                eprintln!("{name} FAILED, and its files are unchanged: {error}");
                failed.push(name);
                context.stop_stores();
            }
        }
        eprintln!("{name} took {:.0} s", start.elapsed().as_secs_f64());
    }
    let tables = index::save(&out)?;
    if !failed.is_empty() {
        return Err(format!("these experiments failed: {}", failed.join(", ")).into());
    }
    Ok(tables)
}
