//! Internal to DISCO, with no stable API: etcd's v3 API on a namespace. `docs/internals/etcd.md` has the design.
//!
//! It has two halves, and no I/O of its own:
//!
//! - [`port`] runs on the server that was called. It turns calls of gRPC and JSON into *commands* for the namespace's
//!   owner, and builds watches, locks and elections from those.
//! - [`owner`] runs on the owner. It turns a command and the rows that it needs into an answer and a log entry.

mod error;
pub mod limits;
pub mod messages;
pub mod owner;
mod parts;
pub mod port;

pub use port::METHODS;

/// The namespace of a caller that names none.
pub const DEFAULT_NAMESPACE: &str = "etcd";
