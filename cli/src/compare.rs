//! The hidden `disco compare`, which `bench/compare` runs. It is here so that only one binary is linked.

use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::PathBuf;

use clap::builder::{PossibleValue, PossibleValuesParser};
use disco_bench::compare::{self, ALL, Settings, Sizes, echo};

use crate::failure::Failure;
use crate::process::{StopSignals, raise_open_file_limit, runtime};

#[derive(clap::Args)]
pub struct Args {
    /// The experiments to run [default: all]
    #[arg(value_name = "EXPERIMENT", value_parser = names())]
    names: Vec<String>,
    /// Tiny sizes, to see that the experiments run. The figures mean nothing
    #[arg(long)]
    quick: bool,
    /// Where to write [default: docs/performance, or with --quick target/performance]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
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
    /// Be one of the servers that the floor of the transport is measured against
    #[arg(long, hide = true, value_name = "IP:PORT", exclusive = true)]
    serve_echo: Option<SocketAddr>,
}

fn names() -> PossibleValuesParser {
    PossibleValuesParser::new(
        ALL.iter().map(|experiment| PossibleValue::new(experiment.name).help(experiment.title)),
    )
}

pub fn run(args: Args) -> Result<(), Failure> {
    let (runtime, failure) = (runtime()?, |error: io::Error| Failure::Unavailable(error.to_string()));
    if let Some(address) = args.serve_echo {
        return runtime.block_on(echo::serve(address)).map_err(failure);
    }
    let (sizes, out) =
        if args.quick { (Sizes::QUICK, "target/performance") } else { (Sizes::FULL, "docs/performance") };
    let settings = Settings {
        binary: std::env::current_exe().map_err(failure)?,
        out: args.out.unwrap_or(out.into()),
        sizes: Sizes {
            rounds: args.rounds.map_or(sizes.rounds, usize::from),
            unit: sizes.unit * args.stretch,
            ..sizes
        },
        init_args: args.init_arg,
        serve_args: args.serve_arg,
    };
    let is_chosen = |name: &str| args.names.is_empty() || args.names.iter().any(|chosen| chosen == name);
    let chosen: Vec<_> = ALL.iter().filter(|experiment| is_chosen(experiment.name)).collect();
    raise_open_file_limit();
    let (show, narrate) = (
        |page: &str| _ = writeln!(io::stdout(), "{page}"),
        |line: &str| _ = writeln!(io::stderr(), "{line}"),
    );
    let failed = runtime.block_on(async {
        let mut signals = StopSignals::catch()?;
        tokio::select! {
            failed = compare::run(&settings, &chosen, &show, &narrate) => failed.map_err(failure),
            () = signals.next() => Err(Failure::Unavailable("interrupted".to_owned())),
        }
    });
    // An interrupted load may still be running.
    runtime.shutdown_background();
    match failed?.join(", ") {
        names if names.is_empty() => Ok(()),
        names => Err(Failure::Unavailable(format!("these experiments failed: {names}"))),
    }
}
