//! Each experiment adds its runs to its results, and then words its page.

mod batch_size;
mod clients;
mod commit_latency;
mod counter;
mod dev;
mod dropping;
mod efs;
mod etcd_api;
mod etcd_lists;
mod etcd_namespaces;
mod etcd_size;
mod etcd_watchers;
mod events;
mod expiry;
mod failover;
mod growth;
mod hot_shards;
mod idle_watchers;
mod import;
mod latency;
mod lease;
mod lifetimes;
mod local_copy;
mod locality;
mod locks;
mod long_keys;
mod mass_expiry;
mod members;
mod neighbours;
mod python;
mod queue;
mod redis_load;
mod s3;
mod s3_failover;
mod short_ranges;
mod stalled_readers;
mod tail;
mod throughput;
mod transfers;
mod variants;
mod watch_latency;

// What most experiments need. Each imports it with `use super::*`.
use disco_adapters::{Event, Lifetime, Target, Watched};
use disco_client::{Client, NamespaceOptions, Range};
use disco_load::{Mix, Options, Shape, Workload};
use futures::future::{LocalBoxFuture, try_join_all};
use futures::{StreamExt, TryStreamExt, stream};

use super::calls::{keys_of, numbered, put_all};
use super::context::{Context, DISCO, ETCD, ONE_ETCD, REDIS, Rivals, STORES};
use super::results::{Figures, Goal, Results, columns_of, figures, percentiles};
use super::space::{self, Servers, Space};
use super::turns::{self, IN_FLIGHT, RATE};
use super::{Result, Sizes, outage};
use crate::machine;
use crate::page::plot::{Plot, Style};
use crate::page::{Spread, number};

pub const BASELINE: &str = "baseline";

pub struct Experiment {
    pub name: &'static str,
    pub title: &'static str,
    /// Whether it uses the stores that stay up between experiments. Otherwise they are stopped first.
    pub shares_stores: bool,
    pub run: for<'a> fn(&'a mut Context, &'a mut Results) -> LocalBoxFuture<'a, Result<()>>,
}

macro_rules! experiment {
    ($name:expr, $run:path, $shares_stores:literal, $title:literal) => {
        Experiment {
            name: $name,
            title: $title,
            shares_stores: $shares_stores,
            run: |context, results| Box::pin($run(context, results)),
        }
    };
}

/// In the order of running: those that need few keys come before the stores have grown.
pub const ALL: &[Experiment] = &[
    experiment!("latency", latency::run, true, "Latency with one call in flight, and its floors"),
    experiment!("redis-load", redis_load::run, true, "Redis under our load and under its own"),
    experiment!("python", python::run, true, "The Python package beside redis-py"),
    experiment!("locality", locality::run, true, "Ranges and puts in LOCALITY mode"),
    experiment!("clients", clients::run, true, "Many separate clients, and plain gRPC"),
    experiment!("throughput", throughput::run, true, "Throughput beside etcd and Redis"),
    experiment!("tail", tail::run, true, "Tail latency at half of the peak"),
    experiment!("batch-size", batch_size::run, false, "Latency over the batch size of WRITE mode"),
    experiment!("local-copy", local_copy::run, false, "Reads with and without the local copy"),
    experiment!("efs", efs::run, false, "On a mount as slow as EFS"),
    experiment!("s3", s3::run, false, "On S3: speed, requests and their cost"),
    experiment!("engines", variants::engines, false, "The engines `lsm` and `leveldb`"),
    experiment!("tls", variants::tls, false, "What TLS and tokens cost"),
    experiment!(BASELINE, variants::baseline, false, "This build beside another"),
    experiment!("import", import::run, false, "Importing against puts"),
    experiment!("members", members::run, false, "What a member costs"),
    experiment!("dev", dev::run, false, "Starting and stopping `disco dev`"),
    experiment!("counter", counter::run, false, "`add` against puts, on one key"),
    experiment!("transfers", transfers::among_many, false, "Transfers among many accounts"),
    experiment!("contention", transfers::among_few, false, "Transfers among a few accounts"),
    experiment!("commit-latency", commit_latency::run, false, "A commit against a put, with one in flight"),
    experiment!("short-ranges", short_ranges::run, false, "Ranges of a few keys"),
    experiment!("queue", queue::run, false, "A queue as it ages"),
    experiment!("stalled-readers", stalled_readers::run, false, "Readers that stop in a range"),
    experiment!("drop", dropping::run, false, "Dropping a small namespace"),
    experiment!("long-keys", long_keys::run, false, "Memory and room for long keys"),
    experiment!("watch-latency", watch_latency::run, false, "From a put to its event"),
    experiment!("events", events::run, false, "Events a second"),
    experiment!(
        "idle-watchers",
        idle_watchers::run,
        false,
        "Puts beside watchers that are idle, or never read"
    ),
    experiment!("locks", locks::run, false, "Handing a lock over"),
    experiment!("expiry", expiry::run, false, "How late a key expires"),
    experiment!("mass-expiry", mass_expiry::run, false, "A million keys that are due at once"),
    experiment!("mass-expiry-10m", mass_expiry::run_tenfold, false, "Ten million keys that are due at once"),
    experiment!("lifetimes", lifetimes::run, false, "Puts with a lifetime, and with history"),
    experiment!("etcd-api", etcd_api::at_leader, false, "Puts, updates and gets through etcd's API"),
    experiment!(
        "etcd-followers",
        etcd_api::at_follower,
        false,
        "etcd's API at a member that is not the leader"
    ),
    experiment!("etcd-lists", etcd_lists::run, false, "Paged lists through etcd's API"),
    experiment!("etcd-watchers", etcd_watchers::run, false, "Many watchers through etcd's API"),
    experiment!("etcd-namespaces", etcd_namespaces::run, false, "Many busy namespaces of etcd's API"),
    experiment!("etcd-size", etcd_size::run, false, "One large namespace of etcd's API"),
    experiment!("growth", growth::run, false, "Ten times the keys"),
    experiment!("failover", failover::run, false, "Outages and planned moves"),
    experiment!("s3-failover", s3_failover::run, false, "On S3: the outage after `kill -9`"),
    experiment!("lease", lease::run, false, "The shortest lease that holds"),
    experiment!("hot-shards", hot_shards::run, false, "Hot shards that start on one server"),
    experiment!("neighbours", neighbours::run, false, "Puts beside a bulk load of one shard"),
];
