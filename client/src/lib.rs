//! Async client for DISCO, a linearizable, sharded key-value store.
//!
//! Start a cluster with `disco dev`, and connect to `127.0.0.1:7400`:
//!
//! ```
//! # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
//! # #[tokio::main]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let cluster = OneServer::start().await?;
//! # let address = &cluster.address;
//! use disco_client::{Client, Range};
//!
//! let client = Client::connect(address).await?;
//! let version = client.put("users/ann", "admin").await?;
//! client.put("users/bob", "guest").await?;
//!
//! let ann = client.get("users/ann").await?.expect("just written");
//! assert_eq!((ann.value, ann.version), ("admin".into(), version));
//!
//! client.delete("users/ann").await?;
//! let mut users = client.get_range(Range::prefix("users/"));
//! while let Some(user) = users.next_entry().await? {
//!     assert_eq!(user.key, "users/bob");
//! }
//! # Ok(())
//! # }
//! ```
//!
//! Every call ends by its deadline as done, certainly not done, or unknown: see [`ErrorKind`].
//!
//! The Cargo feature `zookeeper` lets a client find its servers from a `zk://` URL.

#![warn(missing_docs)]

mod admin;
mod batch;
mod binding;
mod builder;
mod call;
mod client;
mod cluster;
mod deadline;
mod election;
mod entries;
mod entry;
mod ephemeral;
mod error;
mod lifetime;
mod lock;
mod many;
mod mirror;
mod namespace;
mod range;
mod retry;
mod status;
mod trace;
mod transaction;
mod usage;
mod watch;
mod whole_range;
#[doc(hidden)]
pub mod wire;

pub use batch::{Applied, Batch, Condition};
#[doc(hidden)]
pub use binding::Pages;
pub use builder::Builder;
pub use bytes::Bytes;
pub use client::Client;
pub use election::{Election, Leaders};
pub use entries::Entries;
pub use entry::{Entry, Version};
pub use ephemeral::Ephemeral;
pub use error::{Conflict, Error, ErrorKind};
pub use lifetime::Renewed;
pub use lock::Lock;
pub use mirror::Mirror;
pub use namespace::{Mode, Namespace, NamespaceOptions};
pub use range::Range;
pub use status::{ServerStatus, Status};
#[doc(hidden)]
pub use trace::Recorder;
pub use trace::Trace;
pub use transaction::{Committed, Transaction, TransactionHandle};
pub use usage::{KeyLoad, Latency, Load, Location, NamespaceStats, ServerLoad, ShardLoad, Top};
pub use watch::{Cursor, Event, Watch, Watcher};

/// The longest key, in bytes. The shortest has one.
pub const MAX_KEY_BYTES: usize = disco_proto::limits::MAX_KEY_BYTES;
/// The longest value, in bytes.
pub const MAX_VALUE_BYTES: usize = disco_proto::limits::MAX_VALUE_BYTES;
