//! What listens and dials: TLS, rights, limits, the gRPC services and plain HTTP.

mod acceptor;
mod access;
mod address;
mod auth_layer;
mod authority;
mod capacity;
mod connection;
mod etcd;
mod http;
mod http2;
mod kv;
mod listener;
mod multiplex;
mod peers;
mod services;
mod standard;
mod usage;

pub use acceptor::Acceptor;
pub use access::{Credentials, DEFAULT_MAX_CALLS, DEFAULT_MAX_CONNECTIONS, SecurityOptions};
pub use address::{Addresses, bind, check_advertised, resolve};
pub use http::{Http, serve_metrics};
pub use listener::Listener;
pub use peers::GrpcPeers;

/// The first byte of a connection that carries heartbeats. Neither HTTP/2 nor TLS starts with it.
///
/// It lets one port serve such a connection on threads that never wait for a disk (I12).
const CONTROL_PREFIX: u8 = 0xd1;
