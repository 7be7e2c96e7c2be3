//! `namespace create`, `set`, `list` and `drop`, and the way to `stats`.

use std::time::Duration;

use clap::{Args, Subcommand};
use disco_client::{ErrorKind, Range};
use disco_proto::clock::millis;
use disco_proto::validate;
use futures::TryStreamExt;
use humantime::format_duration;
use serde_json::json;

use super::options::Target;
use crate::failure::Failure;
use crate::mode::ModeOptions;
use crate::output::{Escaped, Printable, counted, print_line, table, with_bytes};
use crate::{confirm, duration};

/// Counting more keys would hold up the question.
const MAX_COUNTED: u64 = 10_000;

#[derive(Args)]
pub struct Namespace {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Create a namespace; of its settings, only the history can be changed
    Create {
        /// Up to 64 letters, digits, '-', '_' and '.', starting with a letter or a digit
        name: String,
        #[command(flatten)]
        settings: ModeOptions,
    },
    /// Change how long a namespace stores its changes for watches
    Set {
        /// The namespace to change
        name: String,
        /// Such as 1h, or 0s for not at all. A new history begins now
        #[arg(long, value_name = "DURATION", value_parser = duration::history)]
        history: Duration,
    },
    /// List the namespaces and their settings
    List {
        /// Print one JSON object a line: name, mode, prefix_len, batch_size, and any delimiter, segments and history_ms
        #[arg(long)]
        json: bool,
    },
    /// Show how many keys and bytes namespaces hold, and how evenly
    Stats {
        /// [default: that of --namespace, or else every namespace that you may read]
        name: Option<String>,
        /// Print one JSON object a line: name, keys, bytes, estimated, largest_shard, largest_shard_share, and any history_ms and history_bytes
        #[arg(long)]
        json: bool,
    },
    /// Drop a namespace with all its keys, for good. On a terminal it asks first
    Drop {
        /// Exits with 1 if there is no such namespace
        name: String,
        /// Drop it without asking
        #[arg(long)]
        yes: bool,
    },
}

impl Namespace {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        match self.action {
            Action::Create { name, settings } => create(&target, &name, &settings).await,
            Action::Set { name, history } => {
                validate::namespace_name(&name)?;
                Ok(target.connect().await?.set_history(&name, history).await?)
            }
            Action::List { json } => list(&target, json).await,
            Action::Stats { name, json } => {
                let given = target.is_namespace_given.then_some(&*target.namespace);
                super::stats::run(&target, name.as_deref().or(given), json).await
            }
            Action::Drop { name, yes } => remove(&target, &name, yes).await,
        }
    }
}

async fn create(target: &Target, name: &str, settings: &ModeOptions) -> Result<(), Failure> {
    let options = settings.namespace_options();
    validate::new_namespace(&options.request(name))?;
    let _created = target.connect().await?.create_namespace(name, options).await?;
    Ok(())
}

async fn remove(target: &Target, name: &str, yes: bool) -> Result<(), Failure> {
    validate::namespace_name(name)?;
    let (client, asks) = (target.connect().await?.with_namespace(name), !yes && confirm::can_ask());
    let failure = |error: disco_client::Error| match error.kind() {
        ErrorKind::NoNamespace => Failure::Negative(format!("there is no namespace {name:?}")),
        _ => error.into(),
    };
    if asks {
        let keys = client.get_range(Range::prefix("").keys_only().limit(MAX_COUNTED + 1));
        let keys = match keys.try_fold(0, async |count, _| Ok(count + 1)).await {
            Ok(count @ ..=MAX_COUNTED) => format!("its {}", counted(count, "key")),
            Ok(_) => format!("more than {}", counted(MAX_COUNTED, "key")),
            Err(error) if error.kind() == ErrorKind::NoNamespace => return Err(failure(error)),
            // Keys that cannot be read can still be dropped.
            Err(_) => "all its keys".to_owned(),
        };
        if !confirm::ask(&format!("Drop the namespace {name} with {keys}, for good?")) {
            return Err(Failure::Refused("nothing was dropped".to_owned()));
        }
    }
    client.drop_namespace(name).await.map_err(failure)?;
    if asks { print_line(format_args!("dropped the namespace {name}")) } else { Ok(()) }
}

async fn list(target: &Target, json: bool) -> Result<(), Failure> {
    let namespaces = target.connect().await?.namespaces().await?;
    if json {
        return namespaces.iter().try_for_each(|namespace| {
            let mut line = json!({
                "name": namespace.name,
                "mode": namespace.mode.to_string(),
                "prefix_len": namespace.prefix_len,
                "batch_size": namespace.batch_size,
            });
            if let Some(delimiter) = &namespace.delimiter {
                line = with_bytes(line, "delimiter", delimiter);
                line["segments"] = namespace.segments.into();
            }
            if !namespace.history.is_zero() {
                line["history_ms"] = millis(namespace.history).into();
            }
            print_line(line)
        });
    }
    let row = |namespace: &disco_client::Namespace| {
        let prefix_len = namespace.prefix_len.map(|bytes| format!("prefix-len {bytes}"));
        let delimiter = namespace.delimiter.as_ref().zip(namespace.segments);
        let delimiter =
            delimiter.map(|(bytes, segments)| format!("delimiter {}, segments {segments}", Escaped(bytes)));
        let batch_size = namespace.batch_size.map(|writes| format!("batch-size {writes}"));
        let history =
            (!namespace.history.is_zero()).then(|| format!("history {}", format_duration(namespace.history)));
        let settings: Vec<_> = [prefix_len, delimiter, batch_size, history].into_iter().flatten().collect();
        [Printable(&namespace.name).to_string(), namespace.mode.to_string(), settings.join(", ")]
    };
    table(&namespaces.iter().map(row).collect::<Vec<_>>()).lines().try_for_each(print_line)
}
