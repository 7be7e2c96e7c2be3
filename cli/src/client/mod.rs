//! The commands that use a cluster.

mod drain;
mod export;
mod import;
mod keys;
mod locate;
mod lock;
mod namespace;
mod options;
mod range;
mod stats;
mod status;
mod top;
mod txn;
mod upgrade;
mod watch;

use clap::{Args, Subcommand};
use disco_client::{Error, ErrorKind};

pub use self::import::restore_namespace;
pub use self::options::{Options, parse_timeout};
use crate::failure::Failure;
use crate::output::Printable;

#[derive(Subcommand)]
pub enum Command {
    /// Store a value, and print its version
    Put(With<keys::Put>),
    /// Print a key's value
    Get(With<keys::Get>),
    /// Remove a key, whether or not it is present
    Delete(With<keys::Delete>),
    /// Let a key that has a lifetime live longer
    Renew(With<keys::Renew>),
    /// Add to a counter, exactly once, and print the sum
    Add(With<keys::Add>),
    /// Check, read and write any keys at one moment, as a JSON object on stdin says
    Txn(With<txn::Txn>),
    /// Print several keys with their values
    Getmany(With<range::GetMany>),
    /// Print the keys that start with a prefix, in order, with their values
    Getrange(With<range::GetRange>),
    /// Remove the keys that start with a prefix, and print how many
    Deleterange(With<range::DeleteRange>),
    /// Print the changes of a prefix or a key as they happen
    Watch(With<watch::Watch>),
    /// Run a command while holding a lock
    Lock(With<lock::Lock>),
    /// Store the records of a JSON Lines, CSV or TSV file, a LevelDB directory, or a running etcd or Redis
    Import(With<import::Import>),
    /// Write a namespace, or a range of it, out as JSON Lines, or as a LevelDB directory
    Export(With<export::Export>),
    /// Create, change, list, measure and drop namespaces
    #[command(subcommand_required = true, arg_required_else_help = true, mut_args(|option| option.global(true)))]
    Namespace(With<namespace::Namespace>),
    /// Show the cluster's servers, and whether every shard is served
    Status(With<status::Status>),
    /// Show a key's routing key, shard and server
    Locate(With<locate::Locate>),
    /// Show the busiest servers, shards and keys
    Top(With<top::Top>),
    /// Move all shards off a server, and keep it without any
    Drain(With<drain::Drain>),
    /// Let a drained server take shards again
    Undrain(With<drain::Undrain>),
    /// Raise the cluster's format, once every server runs this version, to switch on the new features
    Upgrade(With<upgrade::Upgrade>),
}

/// A command's own arguments, and the options that all share.
#[derive(Args)]
pub struct With<T: Args> {
    #[command(flatten)]
    own: T,
    #[command(flatten)]
    options: Options,
}

/// `before` holds the options that came before the subcommand.
pub fn run(command: Command, before: Options) -> Result<(), Failure> {
    // The worker keeps connections alive while this thread waits for a slow reader of the output.
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    let runtime = runtime.map_err(|error| Failure::Unavailable(format!("cannot start a thread: {error}")))?;
    let result = runtime.block_on(async {
        match command {
            Command::Put(With { own, options }) => own.run(options.over(before)?).await,
            Command::Get(With { own, options }) => own.run(options.over(before)?).await,
            Command::Delete(With { own, options }) => own.run(options.over(before)?).await,
            Command::Getrange(With { own, options }) => own.run(options.over(before)?).await,
            Command::Add(With { own, options }) => own.run(options.over(before)?).await,
            Command::Txn(With { own, options }) => own.run(options.over(before)?).await,
            Command::Renew(With { own, options }) => own.run(options.over(before)?).await,
            Command::Watch(With { own, options }) => own.run(options.over(before)?).await,
            Command::Lock(With { own, options }) => own.run(options.over(before)?).await,
            Command::Getmany(With { own, options }) => own.run(options.over(before)?).await,
            Command::Deleterange(With { own, options }) => own.run(options.over(before)?).await,
            Command::Upgrade(With { own, options }) => own.run(options.over(before)?).await,
            Command::Import(With { own, options }) => own.run(options.over(before)?).await,
            Command::Export(With { own, options }) => own.run(options.over(before)?).await,
            Command::Namespace(With { own, options }) => own.run(options.over(before)?).await,
            Command::Drain(With { own, options }) => own.run(options.over(before)?).await,
            Command::Undrain(With { own, options }) => own.run(options.over(before)?).await,
            Command::Locate(With { own, options }) => own.run(options.over(before)?).await,
            Command::Top(With { own, options }) => own.run(options.over(before)?).await,
            Command::Status(With { own, options }) => own.run(options.over(before)?).await,
        }
    });
    // A name lookup that hangs must not hold the command past its timeout.
    runtime.shutdown_background();
    result
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let cause = Printable(&error.to_string()).to_string();
        match error.kind() {
            ErrorKind::ConditionFailed => {
                Self::Negative(match error.conflict().and_then(|conflict| conflict.found_version) {
                    Some(version) => format!("the condition failed: the key has version {version}"),
                    None => "the condition failed: the key is absent".to_owned(),
                })
            }
            ErrorKind::Invalid | ErrorKind::NamespaceExists => Self::Refused(cause),
            ErrorKind::Unauthenticated | ErrorKind::Forbidden => Self::Refused(cause),
            ErrorKind::NoNamespace => Self::Refused(format!("{cause}; see `disco namespace list`")),
            ErrorKind::Unavailable => {
                Self::Unavailable(format!("{cause}. Nothing was changed; see `disco status`"))
            }
            ErrorKind::Unknown => Self::Unavailable(format!("{cause}. Look before you repeat it")),
            _ => Self::Unavailable(cause),
        }
    }
}

/// For input that the protocol's own checks refuse, before any connection is made.
impl From<disco_proto::v1::Failure> for Failure {
    fn from(refusal: disco_proto::v1::Failure) -> Self {
        Self::Refused(refusal.message)
    }
}
