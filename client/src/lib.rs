//! Async client for DISCO, a linearizable, sharded key-value store.

#[doc(hidden)]
pub mod wire;
