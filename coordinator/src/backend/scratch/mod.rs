//! Throwaway processes on this machine, for tests, fault injection and benchmarks.

mod ensemble;
mod ports;
mod process;

pub use ensemble::Ensemble;
pub use ports::Ports;
pub use process::{Process, Signal};
