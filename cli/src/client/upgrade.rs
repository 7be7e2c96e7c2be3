//! `upgrade`.

use clap::Args;

use super::options::Target;
use crate::failure::Failure;
use crate::output::print_line;

#[derive(Args)]
#[command(after_help = "\
First restart every server with this version, one at a time; until you run this, any of them can go back. Afterwards \
older servers and their `backup`, `restore`, `recover` and `verify` refuse the cluster, and older clients keep working.

Running it again finishes an upgrade that was interrupted, and otherwise changes nothing.")]
pub struct Upgrade {}

impl Upgrade {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        print_line(format_args!("the cluster is at format {}", target.connect().await?.upgrade().await?))
    }
}
