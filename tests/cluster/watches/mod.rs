//! Watches (I15), each through the client and by plain gRPC.

mod basics;
mod failover;
mod history;
mod limits;

use disco_testbed::cluster::Plan;

use crate::harness::{self, Backend};

fn plan(servers: usize) -> Plan {
    harness::plan(Backend::Embedded).servers(servers).init_args(&["--shards", "4"])
}
