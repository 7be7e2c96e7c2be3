//! `drain` and `undrain`.

use clap::Args;
use disco_client::ErrorKind;

use super::options::Target;
use crate::failure::Failure;
use crate::output::{Printable, print_line};

const NOTES: &str = "\
It waits until other servers own all the shards. The server keeps forwarding calls, and takes no shard until \
`disco undrain` or a restart. The last server that takes shards is refused. A drain goes on past --timeout.";

#[derive(Args)]
#[command(after_help = NOTES)]
pub struct Drain {
    /// The server's address, as `disco status` shows it
    address: String,
}

impl Drain {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let address = self.address.trim();
        target.connect().await?.drain(address).await.map_err(failure)?;
        let address = Printable(address);
        print_line(format!("{address} is drained, and takes no shard until `disco undrain` or a restart"))
    }
}

#[derive(Args)]
#[command(
    after_help = "It also calls off a drain that is under way. It does not wait for the shards to arrive."
)]
pub struct Undrain {
    /// The server's address, as `disco status` shows it
    address: String,
}

impl Undrain {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let address = self.address.trim();
        target.connect().await?.undrain(address).await.map_err(failure)?;
        print_line(format!("{} takes shards again", Printable(address)))
    }
}

fn failure(error: disco_client::Error) -> Failure {
    match error.kind() {
        ErrorKind::Unknown => {
            Failure::Unavailable(format!("{}. Run this again to wait longer", Printable(&error.to_string())))
        }
        _ => error.into(),
    }
}
