//! The `disco` command: argument parsing and printing.

mod failure;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use crate::failure::Failure;

/// DISCO, a linearizable, sharded key-value store.
#[derive(Parser)]
#[command(name = "disco", version, after_help = failure::EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    // Commands that use a cluster.

    // Commands that run a cluster.

    // Commands that read traces.
}

#[allow(unreachable_code)]
fn main() -> ExitCode {
    run(Cli::parse()).map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

/// Runs outside any async runtime: a command that needs one makes its own.
fn run(cli: Cli) -> Result<(), Failure> {
    match cli.command {
        // Commands that use a cluster.

        // Commands that run a cluster.

        // Commands that read traces.
    }
}
