//! Internal to DISCO, with no stable API: throwaway clusters on this machine, and the means to break them.

pub mod cluster;
mod ensemble;
pub mod faults;
pub mod peers;
mod ports;
mod process;
pub mod proxy;
pub mod s3;
pub mod wait;

pub use ensemble::Ensemble;
pub use ports::Ports;
pub use process::{Process, Signal};
