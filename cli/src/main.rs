//! The `disco` command: argument parsing and printing.

mod bench;
mod chaos;
mod check;
mod client;
mod cluster;
mod completions;
mod confirm;
mod coordinator_auth;
mod credentials;
mod duration;
mod engine;
mod failure;
mod job;
mod mode;
mod monitor;
mod output;
mod page_file;
mod paths;
mod predict;
mod process;
mod progress;
mod secret_file;
mod size;
mod target;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};

use crate::failure::Failure;

/// DISCO, a linearizable, sharded key-value store.
#[derive(Parser)]
#[command(name = "disco", version, after_help = failure::EXIT_CODES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    options: client::Options,
}

#[derive(Subcommand)]
enum Command {
    // Commands that use a cluster.
    #[command(flatten)]
    Client(client::Command),
    /// Internal to `disco lock`: the parent of its command
    #[command(hide = true)]
    Guard(job::guard::Args),
    /// Print a script that makes a shell complete commands and flags
    Completions(completions::Args),
    // Commands that run a cluster.
    /// Run a cluster of real servers on this machine, with nothing else installed
    Dev(cluster::dev::Args),
    /// Create a cluster
    Init(cluster::init::Args),
    /// Run one server of a cluster
    Serve(cluster::serve::Args),
    /// Internal to `disco serve`: evicts the server when its process is gone
    #[command(hide = true)]
    Companion(cluster::companion::Args),
    /// Copy a running cluster to a directory or a bucket
    Backup(cluster::backup::Args),
    /// Make a new cluster from a backup, or copy one of its namespaces into a running cluster
    Restore(cluster::restore::Args),
    /// Rebuild a cluster's lost coordinator records from its mount
    Recover(cluster::recover::Args),
    /// Check every file on a mount or in a backup
    Verify(cluster::verify::Args),
    /// Measure the throughput and latency of DISCO, etcd or Redis
    Bench(bench::Args),
    /// Break a scratch cluster in many ways while clients use it, and check that none could tell
    Chaos(chaos::Args),
    /// Internal to `disco chaos`: a server that breaks, and damages its data, on command
    #[command(hide = true)]
    ServeWithFaults(cluster::serve_with_faults::Args),
    /// Say how far the replicas of a live DISCO, etcd or Redis agree
    Monitor(monitor::Args),
    // Commands that read traces.
    /// Say whether a history of any key-value store is linearizable, and if not, how far from it
    Check(check::Args),
    /// Say how stale the reads of a quorum store would be, from N, R, W and its latencies
    Predict(predict::Args),
}

fn main() -> ExitCode {
    let mut command = Cli::command();
    let matches = command.get_matches_mut();
    let cli = Cli::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let result = paths::refuse_urls(&command, &matches).map_err(Failure::Refused).and_then(|()| run(cli));
    cluster::log_sink::flush();
    result.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

/// Runs outside any async runtime: a command that needs one makes its own.
fn run(cli: Cli) -> Result<(), Failure> {
    if !matches!(cli.command, Command::Client(_)) {
        cli.options.refuse_any()?;
    }
    match cli.command {
        Command::Client(command) => client::run(command, cli.options),
        Command::Guard(args) => job::guard::run(args),
        Command::Completions(args) => completions::run(args, &Cli::command()),
        Command::Dev(args) => cluster::dev::run(args),
        Command::Init(args) => cluster::init::run(args),
        Command::Serve(args) => cluster::serve::run(args),
        Command::Companion(args) => cluster::companion::run(args),
        Command::Backup(args) => cluster::backup::run(args),
        Command::Restore(args) => cluster::restore::run(args),
        Command::Recover(args) => cluster::recover::run(args),
        Command::Verify(args) => cluster::verify::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Chaos(args) => chaos::run(args),
        Command::ServeWithFaults(args) => cluster::serve_with_faults::run(args),
        Command::Monitor(args) => monitor::run(args),
        Command::Check(args) => check::run(args),
        Command::Predict(args) => predict::run(args),
    }
}
