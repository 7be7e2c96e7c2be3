//! `disco_kv._native`: the Rust client as Python objects. The package checks arguments, and this makes the calls.
//!
//! Each method of a [`Handle`](handle::Handle) returns a [`Call`](call::Call) that has not begun. The blocking client
//! waits for it, and the `asyncio` client starts it, so both have one implementation. Two rules keep it from hanging:
//!
//! 1. Only threads of Python run Python code, and never while they hold a lock of this crate.
//! 2. A forked child neither uses nor drops what it inherited. The package refuses its calls, and see [`fork`].

mod call;
mod convert;
mod ephemeral;
mod errors;
mod feed;
mod fork;
mod handle;
mod kept;
mod lock;
mod mailbox;
mod mirror;
mod range;
mod runtime;
mod transaction;
mod watch;

#[pyo3::pymodule(name = "_native")]
mod module {
    use disco_proto::limits;

    #[pymodule_export]
    use crate::{
        call::Call,
        ephemeral::Ephemeral,
        handle::{Connection, Handle},
        lock::Lock,
        mailbox::Mailbox,
        mirror::Mirror,
        range::Cursor,
        transaction::Run,
        watch::Events,
    };

    #[pymodule_export]
    const MAX_KEY_BYTES: usize = limits::MAX_KEY_BYTES;
    #[pymodule_export]
    const MAX_VALUE_BYTES: usize = limits::MAX_VALUE_BYTES;
    #[pymodule_export]
    const MAX_BATCH_OPERATIONS: usize = limits::MAX_BATCH_OPERATIONS;
    #[pymodule_export]
    const MAX_BATCH_BYTES: usize = limits::MAX_BATCH_BYTES;
    #[pymodule_export]
    const MAX_MANY_KEYS: usize = limits::MAX_MANY_KEYS;
    #[pymodule_export]
    const MAX_KEPT_DAYS: u64 = limits::MAX_KEPT_DAYS;
    #[pymodule_export]
    const MAX_SEGMENTS: u32 = limits::MAX_SEGMENTS;
    #[pymodule_export]
    const MAX_TOKEN_CHARS: usize = disco_proto::secret::MAX_TOKEN_CHARS;
}
