//! `locate`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::Args;
use disco_proto::validate;
use serde_json::json;

use super::options::Target;
use crate::failure::Failure;
use crate::output::{Escaped, Printable, print_line, table, with_bytes};

#[derive(Args)]
#[command(
    after_help = "The routing key is the part of a key that chooses its shard. The key need not be present."
)]
pub struct Locate {
    /// The key
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Print one JSON object: routing_key (or routing_key_base64), shard, server
    #[arg(long)]
    json: bool,
}

impl Locate {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        validate::key(self.key.as_bytes())?;
        let found = target.connect().await?.locate(self.key.as_bytes()).await?;
        if self.json {
            let rest = json!({"shard": found.shard, "server": found.server});
            return print_line(with_bytes(rest, "routing_key", &found.routing_key));
        }
        let routing_key = match found.routing_key.is_empty() {
            true => "none: the namespace is in one shard".to_owned(),
            false => Escaped(&found.routing_key).to_string(),
        };
        print_line(table(&[
            ["routing key".to_owned(), routing_key],
            ["shard".to_owned(), found.shard.to_string()],
            ["server".to_owned(), Printable(found.server.as_deref().unwrap_or("none just now")).to_string()],
        ]))
    }
}
