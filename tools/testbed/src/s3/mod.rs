//! A real S3 server on loopback, and a proxy that makes it slow or faulty.
//!
//! ```no_run
//! # async fn example() -> std::io::Result<()> {
//! use disco_testbed::s3::{Call, Fault, Rule, Server};
//!
//! let server = Server::start().await?;
//! let proxy = server.proxy()?;
//! let lost = proxy.inject(Rule::new(Fault::LostReply).on(Call::Put).under("logs/").times(2));
//! // Run a client with `proxy.env()` on `server.url("prefix")`.
//! assert_eq!(lost.hits(), 2);
//! # Ok(())
//! # }
//! ```

mod account;
mod client;
mod fault;
mod http;
mod listing;
mod proxy;
mod server;
mod usage;
mod xml;

pub use self::client::Client;
pub use self::fault::{Fault, Injection, Rule};
pub use self::proxy::Proxy;
pub use self::server::Server;
pub use self::usage::{Call, Usage};
