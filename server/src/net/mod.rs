//! gRPC, in both directions.

mod address;
mod capacity;
mod closing;
mod connection;
mod door;
mod gate;
mod listener;
mod multiplex;
mod peers;
mod services;
mod standard;

pub use address::{Addresses, check_advertised, resolve};
pub use closing::close;
pub use door::Door;
pub use listener::listen;
pub use peers::GrpcPeers;

/// The first byte of a connection that carries heartbeats. Neither HTTP/2 nor TLS starts with it.
///
/// It lets one port serve such a connection on threads that never wait for a disk (I12).
const CONTROL_PREFIX: u8 = 0xd1;
