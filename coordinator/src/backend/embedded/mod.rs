//! The coordinator for one machine: [`Memory`](super::memory::Memory) made durable in a file, and hosted on a
//! loopback port.

mod changes;
mod committer;
mod host;
mod journal;
mod session;
mod wire;

pub use host::Host;
pub(super) use session::Session;

/// Why a [`Host`] did not start.
#[derive(Debug, thiserror::Error)]
pub enum HostError {
    /// The address or the directory cannot be used, or the file is in another format.
    #[error("{0}")]
    Refused(String),
    /// The file cannot be read, or is not what was written.
    #[error("{0}")]
    Damaged(String),
}
