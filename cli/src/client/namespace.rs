//! `namespace create`, `list` and `drop`.

use clap::{Args, Subcommand};
use disco_client::{ErrorKind, NamespaceOptions};
use disco_proto::{v1, validate};
use serde_json::json;

use super::options::Target;
use crate::failure::Failure;
use crate::mode::ModeOptions;
use crate::output::{Printable, print_line, table};

#[derive(Args)]
pub struct Namespace {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Create a namespace; its settings never change
    Create {
        /// Up to 64 letters, digits, '-', '_' and '.', starting with a letter or a digit
        name: String,
        #[command(flatten)]
        settings: ModeOptions,
    },
    /// List the namespaces and their settings
    List {
        /// Print one JSON object a line: name, mode, prefix_len, batch_size
        #[arg(long)]
        json: bool,
    },
    /// Drop a namespace with all its keys, for good
    Drop {
        /// Exits with 1 if there is no such namespace
        name: String,
    },
}

impl Namespace {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        match self.action {
            Action::Create { name, settings } => create(&target, &name, &settings).await,
            Action::List { json } => list(&target, json).await,
            Action::Drop { name } => {
                validate::namespace_name(&name)?;
                target.connect().await?.drop_namespace(&name).await.map_err(|error| match error.kind() {
                    ErrorKind::NoNamespace => Failure::Negative(format!("there is no namespace {name:?}")),
                    _ => error.into(),
                })
            }
        }
    }
}

async fn create(target: &Target, name: &str, settings: &ModeOptions) -> Result<(), Failure> {
    let (prefix_len, batch_size) = (settings.prefix_len.unwrap_or(0), settings.batch_size.unwrap_or(0));
    let mode = settings.mode.unwrap_or_default();
    validate::new_namespace(&v1::CreateNamespaceRequest {
        name: name.to_owned(),
        mode: v1::Mode::from(mode).into(),
        prefix_len,
        batch_size,
        ..Default::default()
    })?;
    let options = NamespaceOptions::new(mode.into()).prefix_len(prefix_len).batch_size(batch_size);
    let _created = target.connect().await?.create_namespace(name, options).await?;
    Ok(())
}

async fn list(target: &Target, json: bool) -> Result<(), Failure> {
    let namespaces = target.connect().await?.namespaces().await?;
    if json {
        return namespaces.iter().try_for_each(|namespace| {
            print_line(json!({
                "name": namespace.name,
                "mode": namespace.mode.to_string(),
                "prefix_len": namespace.prefix_len,
                "batch_size": namespace.batch_size,
            }))
        });
    }
    let row = |namespace: &disco_client::Namespace| {
        let prefix_len = namespace.prefix_len.map(|bytes| format!("prefix-len {bytes}"));
        let setting = prefix_len.or(namespace.batch_size.map(|writes| format!("batch-size {writes}")));
        [Printable(&namespace.name).to_string(), namespace.mode.to_string(), setting.unwrap_or_default()]
    };
    table(&namespaces.iter().map(row).collect::<Vec<_>>()).lines().try_for_each(print_line)
}
