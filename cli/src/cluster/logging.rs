//! A server's log, on stderr.

use std::io::{self, IsTerminal};

use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use super::log_sink::{self, Sink};
use crate::failure::Failure;

const VARIABLE: &str = "DISCO_LOG";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Format {
    #[default]
    Text,
    Json,
}

impl Format {
    pub fn parse(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "text" => Ok(Self::Text),
            "json" => Ok(Self::Json),
            _ => Err(format!("{text:?} is neither text nor json")),
        }
    }

    pub fn name(self) -> &'static str {
        if self == Self::Json { "json" } else { "text" }
    }

    /// In JSON, why the server gave up is one more event, so that every line of the log is JSON.
    pub fn log_failure(self, mut failure: Failure) -> Failure {
        if let (Self::Json, Failure::Refused(message) | Failure::Unavailable(message)) = (self, &mut failure)
            && tracing::enabled!(tracing::Level::ERROR)
        {
            tracing::error!("{message}");
            message.clear();
        }
        log_sink::flush();
        failure
    }
}

/// Shows DISCO's own events from `level` up, unless `DISCO_LOG` says otherwise.
pub fn start(level: &str, format: Format) -> Result<(), Failure> {
    let chosen = std::env::var(VARIABLE).ok().filter(|filter| !filter.trim().is_empty());
    // ZooKeeper's client warns at every attempt to connect. The backend reports the outage once.
    let filter = chosen.unwrap_or_else(|| format!("warn,disco={level},zookeeper_client=error"));
    let targets: Targets = filter.trim().parse().map_err(|error| {
        Failure::Refused(format!("{VARIABLE}={filter:?}: {error}; try debug, or warn,disco_server=debug"))
    })?;
    log_sink::start().map_err(|error| Failure::Unavailable(format!("cannot start a thread: {error}")))?;
    let lines = tracing_subscriber::fmt::layer().with_writer(|| Sink).log_internal_errors(false);
    let has_colour =
        io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let lines = match format {
        Format::Text => lines.with_ansi(has_colour).boxed(),
        Format::Json => lines.json().flatten_event(true).boxed(),
    };
    tracing_subscriber::registry().with(lines).with(targets).init();
    Ok(())
}
