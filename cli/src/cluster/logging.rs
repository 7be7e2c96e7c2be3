//! A server's log, on stderr.

use std::io::{self, IsTerminal};

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::failure::Failure;

const VARIABLE: &str = "DISCO_LOG";

/// Shows DISCO's own events from `level` up, unless `DISCO_LOG` says otherwise.
pub fn start(level: &str) -> Result<(), Failure> {
    let chosen = std::env::var(VARIABLE).ok().filter(|filter| !filter.trim().is_empty());
    // ZooKeeper's client warns at every attempt to connect. The backend reports the outage once.
    let filter = chosen.unwrap_or_else(|| format!("warn,disco={level},zookeeper_client=error"));
    let targets: Targets = filter.trim().parse().map_err(|error| {
        Failure::Refused(format!("{VARIABLE}={filter:?}: {error}; try debug, or warn,disco_server=debug"))
    })?;
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(io::stderr)
        .with_ansi(
            io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()),
        )
        .log_internal_errors(false);
    tracing_subscriber::registry().with(lines).with(targets).init();
    Ok(())
}
