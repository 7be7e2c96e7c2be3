//! Internal to DISCO, with no stable API: scratch clusters, fault injection and benchmarks.

pub mod chaos;
pub mod cluster;
pub mod compare;
pub mod faults;
pub mod load;
pub mod monitor;
pub mod peers;
pub mod proxy;
pub mod study;
pub mod target;
pub mod wait;

pub use disco_coordinator::backend::scratch::{Ensemble, Ports, Process, Signal};
