//! The commands that make and run a cluster.

pub mod backup;
pub mod companion;
pub mod config_file;
pub mod dev;
mod first_process;
pub mod init;
mod location;
pub mod log_sink;
mod logging;
pub mod recover;
pub mod restore;
pub mod serve;
pub mod serve_with_faults;
pub mod verify;

use disco_coordinator::backend;

use crate::failure::Failure;
use crate::output::Printable;

/// The message may name anybody's files.
impl From<disco_server::Error> for Failure {
    fn from(error: disco_server::Error) -> Self {
        match error {
            disco_server::Error::Refused(message) => Self::Refused(Printable(&message).to_string()),
            disco_server::Error::Unavailable(message) => Self::Unavailable(Printable(&message).to_string()),
        }
    }
}

impl From<backend::Error> for Failure {
    fn from(error: backend::Error) -> Self {
        disco_server::Error::from(error).into()
    }
}
