//! The commands that make and run a cluster.

pub mod backup;
mod config_file;
pub mod dev;
pub mod init;
pub mod lifetime;
pub mod log_sink;
mod logging;
mod place;
mod reading;
pub mod recover;
pub mod restore;
mod security;
pub mod serve;
pub mod serve_with_faults;
pub mod size;
pub mod verify;

use disco_coordinator::backend::{self, embedded::HostError};
use tokio::runtime::Runtime;

use crate::failure::Failure;

/// Runs its tasks on the thread that blocks on it.
pub fn runtime() -> Result<Runtime, Failure> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|error| Failure::Unavailable(format!("cannot start a runtime: {error}")))
}

impl From<disco_server::Error> for Failure {
    fn from(error: disco_server::Error) -> Self {
        match error {
            disco_server::Error::Refused(message) => Self::Refused(message),
            disco_server::Error::Unavailable(message) => Self::Unavailable(message),
        }
    }
}

impl From<backend::Error> for Failure {
    fn from(error: backend::Error) -> Self {
        match error {
            backend::Error::Refused(message) => Self::Refused(message),
            _ => Self::Unavailable(error.to_string()),
        }
    }
}

impl From<HostError> for Failure {
    fn from(error: HostError) -> Self {
        match error {
            HostError::Refused(message) => Self::Refused(message),
            HostError::Damaged(message) => Self::Unavailable(message),
        }
    }
}
