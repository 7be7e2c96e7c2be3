//! Internal to DISCO, with no stable API: scratch clusters, fault injection and benchmarks.

pub mod chaos;
pub mod cluster;
pub mod faults;
pub mod proxy;
pub mod wait;

pub use disco_coordinator::backend::scratch::{Ensemble, Ports, Process, Signal};
