//! A real S3 server on loopback.

mod account;
mod http;
mod server;
mod xml;

pub use self::server::Server;
