//! Internal to DISCO, with no stable API: a server. `docs/internals/tour.md` follows a put through it.
//!
//! [`Node`] is a whole server that reaches the world only through an [`Environment`]. [`serve`] gives it the real
//! one, and puts gRPC in front of it. Each module imports only from those before it in this list, which a test checks:
//!
//! `env`, `cluster`, `shard`, `master`, `member`, `router`, `observe`, `admin`, `node`, `api`, `serve`.

mod admin;
mod api;
mod cluster;
mod env;
mod master;
mod member;
mod node;
mod observe;
mod router;
mod serve;
mod shard;

pub use api::{DEFAULT_MAX_CALLS, DEFAULT_MAX_CONNECTIONS, SecurityOptions, serve_metrics};
pub use disco_catalog::Error;
pub use env::{
    Chunks, Companion, Environment, Hook, LocalWrapper, Peers, Point, Settings, Spawner, Undelivered,
};
pub use node::{Node, Runner};
pub use serve::{DEFAULT_MEMORY, ServeOptions, serve, serve_wrapped};
#[doc(hidden)]
pub use shard::machine;
