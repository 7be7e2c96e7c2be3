//! Each experiment adds its runs to its findings, and then words its page.

mod batch_size;
mod dev;
mod efs;
mod failover;
mod growth;
mod import;
mod latency;
mod local_copy;
mod locality;
mod members;
mod tail;
mod throughput;
mod variants;

use futures::future::LocalBoxFuture;

use super::Result;
use super::findings::Findings;
use super::lab::Lab;

const IN_FLIGHT: u64 = 256;

pub struct Experiment {
    pub name: &'static str,
    pub title: &'static str,
    /// Whether it uses the stores that stay up between experiments. Otherwise they are stopped first.
    pub(super) shares_stores: bool,
    pub(super) run: for<'a> fn(&'a mut Lab, &'a mut Findings) -> LocalBoxFuture<'a, Result<()>>,
}

macro_rules! experiment {
    ($name:literal, $run:path, $shares_stores:literal, $title:literal) => {
        Experiment {
            name: $name,
            title: $title,
            shares_stores: $shares_stores,
            run: |lab, findings| Box::pin($run(lab, findings)),
        }
    };
}

/// In the order of running: those that need few keys come before the stores have grown.
pub const ALL: &[Experiment] = &[
    experiment!("latency", latency::run, true, "Latency with one call in flight, and its floors"),
    experiment!("locality", locality::run, true, "Ranges and puts in LOCALITY mode"),
    experiment!("throughput", throughput::run, true, "Throughput beside etcd and Redis"),
    experiment!("tail", tail::run, true, "Tail latency at half of the peak"),
    experiment!("batch-size", batch_size::run, false, "Latency over the batch size of WRITE mode"),
    experiment!("local-copy", local_copy::run, false, "Reads with and without the local copy"),
    experiment!("efs", efs::run, false, "On a mount as slow as EFS"),
    experiment!("engines", variants::engines, false, "The engines `lsm` and `leveldb`"),
    experiment!("tls", variants::tls, false, "What TLS and tokens cost"),
    experiment!("import", import::run, false, "Importing against puts"),
    experiment!("members", members::run, false, "What a member costs"),
    experiment!("dev", dev::run, false, "Starting and stopping `disco dev`"),
    experiment!("growth", growth::run, false, "Ten times the keys"),
    experiment!("failover", failover::run, false, "Outages and planned moves"),
];

fn borrowed(labels: &[String]) -> Vec<&str> {
    labels.iter().map(String::as_str).collect()
}
