//! `disco init`: a new cluster.

use std::path::PathBuf;
use std::time::Duration;

use disco_catalog::init::InitOptions;
use disco_proto::v1::Mode;

use crate::coordinator_auth::CoordinatorAuth;
use crate::engine::Engine;
use crate::failure::Failure;
use crate::mode::ModeOptions;
use crate::output::{Escaped, print_line};
use crate::process::runtime;

const NONE: &str = "none";
const NOTES: &str = "\
It never overwrites a cluster. Run it once, then `disco serve` on each machine. The mode is that of the \
namespace `default`.

A bucket's credentials, region and endpoint come from the usual AWS_* variables, or from the machine's role.

Examples:
  disco init --coordinator zk://zk1:2181,zk2:2181,zk3:2181/disco --shared /mnt/disco
  disco init --coordinator zk://zk1:2181,zk2:2181,zk3:2181/disco --shared s3://my-bucket/disco";

#[derive(clap::Args)]
#[command(after_help = NOTES)]
pub struct Args {
    /// Where to keep the cluster's records: zk://host:port,…/path
    #[arg(long, env = "DISCO_COORDINATOR", value_name = "URL")]
    coordinator: String,
    #[command(flatten)]
    coordinator_auth: CoordinatorAuth,
    /// A directory on a mount that every server shares, or s3://BUCKET/PREFIX
    #[arg(long, env = "DISCO_SHARED", value_name = "PLACE")]
    shared: PathBuf,
    #[command(flatten)]
    choices: Choices,
}

// Unset means the default for a new cluster, and whatever it has for one that exists.
#[derive(clap::Args)]
#[command(next_help_heading = "Fixed when the cluster is made")]
pub struct Choices {
    /// How many shards the keys are spread over, and so how many servers can share the work [default: 64]
    #[arg(long, value_name = "N")]
    shards: Option<u32>,
    /// The storage engine [default: lsm]
    #[arg(long, ignore_case = true, overrides_with = "engine")]
    engine: Option<Engine>,
    #[command(flatten)]
    default_namespace: ModeOptions,
    /// How long a server may serve without reaching the coordinator, and so how long a silent one is waited for: 200ms to
    /// 60s [default: 1500ms]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    lease: Option<Duration>,
}

impl Choices {
    fn over(&self, base: &InitOptions) -> InitOptions {
        InitOptions {
            shards: self.shards.unwrap_or(base.shards),
            format: base.format,
            namespace: self.default_namespace.namespace_options().request(""),
            lease: self.lease.unwrap_or(base.lease),
            engine: self.engine.map_or(base.engine, Into::into),
        }
    }

    pub fn for_new_cluster(&self) -> Result<InitOptions, Failure> {
        let options = self.over(&InitOptions::default());
        options.validate()?;
        Ok(options)
    }

    /// Refuses a choice that differs from what a cluster was made with.
    pub fn check_against(&self, existing: &InitOptions) -> Result<(), Failure> {
        let mut settings = flags(existing).into_iter().zip(flags(&self.over(existing)));
        let is_given = |flag, value| match flag {
            "--mode" => self.default_namespace.mode.is_some(),
            "--history" => self.default_namespace.history.is_some(),
            _ => value != NONE,
        };
        match settings.find(|(has, wanted)| has != wanted && is_given(wanted.0, wanted.1.clone())) {
            None => Ok(()),
            Some(((flag, has), (_, wanted))) => {
                let remedy = match flag {
                    "--history" => "and change it with `disco namespace set`",
                    _ => "or make another cluster in another --dir",
                };
                Err(Failure::Refused(format!(
                    "{flag} {wanted} contradicts the existing cluster, which has {has}; leave the option out, {remedy}"
                )))
            }
        }
    }
}

fn flags(options: &InitOptions) -> [(&'static str, String); 9] {
    let namespace = &options.namespace;
    let mode = if namespace.mode() == Mode::Delimiter { Mode::Locality } else { namespace.mode() };
    let delimiter = Some(&namespace.delimiter).filter(|delimiter| !delimiter.is_empty());
    let count = |count: u32| if count == 0 { NONE.to_owned() } else { count.to_string() };
    [
        ("--shards", options.shards.to_string()),
        ("--engine", format!("{:?}", options.engine).to_lowercase()),
        ("--mode", format!("{mode:?}").to_lowercase()),
        ("--prefix-len", count(namespace.prefix_len)),
        ("--delimiter", delimiter.map_or(NONE.to_owned(), |delimiter| format!("'{}'", Escaped(delimiter)))),
        ("--segments", count(namespace.segments)),
        ("--batch-size", count(namespace.batch_size)),
        ("--history", humantime::format_duration(Duration::from_millis(namespace.history_ms)).to_string()),
        ("--lease", format!("{}ms", options.lease.as_millis())),
    ]
}

pub fn run(args: Args) -> Result<(), Failure> {
    let options = args.choices.for_new_cluster()?;
    let id = runtime()?.block_on(async {
        let coordinator = args.coordinator_auth.connect(&args.coordinator)?;
        Ok::<_, Failure>(disco_catalog::init::init(&*coordinator, &args.shared, &options).await?)
    })?;
    print_line(format_args!("created cluster {id} with {} shards", options.shards))
}
