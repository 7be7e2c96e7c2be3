//! Async client for DISCO, a linearizable, sharded key-value store.

#![warn(missing_docs)]

mod admin;
mod batch;
mod builder;
mod call;
mod client;
mod cluster;
mod entry;
mod error;
mod ledger;
mod namespace;
mod range;
mod retry;
mod status;
mod trace;
#[doc(hidden)]
pub mod wire;

pub use batch::{Batch, Condition};
pub use builder::Builder;
pub use bytes::Bytes;
pub use client::Client;
pub use entry::{Entry, Version};
pub use error::{Conflict, Error, ErrorKind};
pub use namespace::{Mode, Namespace, NamespaceOptions};
pub use range::{Entries, Range};
pub use status::{ServerStatus, Status};
pub use trace::Trace;

/// The longest key, in bytes. The shortest has one.
pub const MAX_KEY_BYTES: usize = disco_proto::limits::MAX_KEY_BYTES;
/// The longest value, in bytes.
pub const MAX_VALUE_BYTES: usize = disco_proto::limits::MAX_VALUE_BYTES;
