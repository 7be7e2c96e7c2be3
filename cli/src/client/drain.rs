//! `drain`.

use clap::Args;
use disco_client::ErrorKind;

use super::options::Target;
use crate::failure::Failure;
use crate::output::{Printable, print_line};

const NOTES: &str = "\
It waits until other servers own all the shards. The server keeps forwarding calls, and takes no shard until it \
restarts. The last server that takes shards is refused. A drain goes on past --timeout.";

#[derive(Args)]
#[command(after_help = NOTES)]
pub struct Drain {
    /// The server's address, as `disco status` shows it
    address: String,
}

impl Drain {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let address = self.address.trim();
        match target.connect().await?.drain(address).await {
            Ok(()) => {
                print_line(format!("{} is drained, and takes no shard until it restarts", Printable(address)))
            }
            Err(error) if error.kind() == ErrorKind::Unknown => Err(Failure::Unavailable(format!(
                "{}. Run this again to wait longer",
                Printable(&error.to_string())
            ))),
            Err(error) => Err(error.into()),
        }
    }
}
