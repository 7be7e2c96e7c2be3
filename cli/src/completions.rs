//! `disco completions`.

use std::io::{self, Write};

use clap::Command;
use clap_complete::Shell;

use crate::failure::Failure;

#[derive(clap::Args)]
#[command(after_help = "Example, for ~/.bashrc:\n  source <(disco completions bash)")]
pub struct Args {
    #[arg(ignore_case = true)]
    shell: Shell,
}

pub fn run(args: Args, disco: &Command) -> Result<(), Failure> {
    // The generators would offer hidden commands too.
    let mut public = Command::new("disco")
        .version(env!("CARGO_PKG_VERSION"))
        .args(disco.get_arguments())
        .subcommands(disco.get_subcommands().filter(|command| !command.is_hide_set()));
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut public, "disco", &mut script);
    io::stdout().write_all(&script).map_err(Failure::output)
}
