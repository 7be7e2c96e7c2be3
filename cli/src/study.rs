//! The hidden `disco study`, which `bench/study` runs.

use std::io::{self, Write};
use std::path::PathBuf;

use disco_bench::study::{self, Settings};

use crate::failure::Failure;
use crate::output::print_line;
use crate::process::{StopSignals, runtime};

#[derive(clap::Args)]
pub struct Args {
    /// One case for each store, and no sweep
    #[arg(long)]
    quick: bool,
    /// Where to write [default: docs/study, or with --quick target/study]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub fn run(args: Args) -> Result<(), Failure> {
    let settings = Settings {
        binary: std::env::current_exe().map_err(|error| Failure::Unavailable(error.to_string()))?,
        out: args.out.unwrap_or(if args.quick { "target/study" } else { "docs/study" }.into()),
        quick: args.quick,
    };
    let (runtime, narrate) = (runtime()?, |line: &str| _ = writeln!(io::stderr(), "{line}"));
    let outcome = runtime.block_on(async {
        let mut signals = StopSignals::catch()?;
        tokio::select! {
            outcome = study::run(&settings, &narrate) => outcome.map_err(|error| Failure::Unavailable(error.to_string())),
            () = signals.next() => Err(Failure::Unavailable("interrupted".to_owned())),
        }
    });
    // An interrupted load may still be running.
    runtime.shutdown_background();
    let outcome = outcome?;
    let printed = print_line(&outcome.page);
    match outcome.broken_promises.join("; ") {
        broken if broken.is_empty() => printed,
        broken => Err(Failure::Negative(format!("a linearizable store showed anomalies: {broken}"))),
    }
}
