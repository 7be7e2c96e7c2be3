//! Internal to DISCO, with no stable API: scratch clusters, fault injection and benchmarks.

pub mod chaos;
pub mod cluster;
pub mod compare;
pub mod faults;
pub mod load;
mod machine;
pub mod monitor;
mod page;
pub mod peers;
pub mod proxy;
pub mod study;
pub mod target;
pub mod wait;

pub use disco_coordinator::backend::scratch::{Ensemble, Ports, Process, Signal};

/// What the first line of a trace says that it is written in.
const TRACE_FORMAT: u32 = 1;

/// Of an experiment, whose errors are only ever printed.
type Result<T, E = Box<dyn std::error::Error>> = std::result::Result<T, E>;
