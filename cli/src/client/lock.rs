//! `lock`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use clap::Args;
use disco_client::Client;
use disco_proto::validate;

use super::options::Target;
use crate::failure::Failure;
use crate::output::{Escaped, Printable};
use crate::{duration, job};

/// A lock is counted as lost 5% of its lifetime before it can expire. Its command gets most of that to tidy up.
const GRACES_A_LIFETIME: u32 = 25;
const MAX_GRACE: Duration = Duration::from_secs(1);
/// A person who has waited this long is told why.
const QUIET_WAIT: Duration = Duration::from_secs(1);
const NO_LIFETIME: &str = "; its key has no lifetime, so it is free only once somebody deletes that";

#[derive(Args)]
#[command(after_help = "\
The command finds the lock's fencing token in DISCO_FENCE: a number that is greater for each later holder. Its exit \
status is passed on. If the lock is lost, the command and all that it has started are ended, and the exit code is 3.

Examples:
  disco lock locks/report -- ./make-report
  disco lock locks/backup --no-wait -- sh -c 'backup --generation $DISCO_FENCE'")]
pub struct Lock {
    /// The lock's key
    #[arg(allow_negative_numbers = true)]
    name: OsString,
    /// How long the lock outlives a holder that has died. It is renewed while the command runs
    #[arg(long, value_name = "DURATION", default_value = "10s", value_parser = duration::ttl)]
    ttl: Duration,
    /// Exit with 1 if the lock is held, and do not wait for it
    #[arg(long)]
    no_wait: bool,
    /// The program to run, and its arguments
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

impl Lock {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        validate::key(self.name.as_bytes())?;
        let lock = self.acquire(&target.connect().await?.with_timeout(target.timeout)).await?;
        let grace = (self.ttl / GRACES_A_LIFETIME).min(MAX_GRACE);
        let ran =
            job::run(&self.command, ("DISCO_FENCE", lock.fence().to_string()), lock.lost(), grace).await;

        // A lost lock's key expires by itself, and the cluster may be out of reach.
        let was_held = lock.is_held()
            && lock.release().await.unwrap_or_else(|error| {
                let cause = Printable(&error.to_string()).to_string();
                let _ = writeln!(io::stderr(), "disco: the lock may stay taken until it expires: {cause}");
                true
            });
        match ran? {
            _ if !was_held => Err(Failure::Unavailable(format!(
                "the lock {} was lost while the command ran, so its work may be unfinished. Somebody changed the \
                 lock's key or dropped its namespace, or it could not be renewed in time: for that, see `disco \
                 status`, or give a longer --ttl",
                Escaped(self.name.as_bytes())
            ))),
            0 => Ok(()),
            code => Err(Failure::PassedOn(code)),
        }
    }

    async fn acquire(&self, client: &Client) -> Result<disco_client::Lock, Failure> {
        let name = self.name.as_bytes();
        let never_expires = async || matches!(client.get(name).await, Ok(Some(entry)) if entry.ttl.is_none());
        if self.no_wait {
            let Some(lock) = client.try_lock(name, self.ttl).await? else {
                let hint = if never_expires().await { NO_LIFETIME } else { "" };
                return Err(Failure::Negative(format!("the lock {} is held{hint}", Escaped(name))));
            };
            return Ok(lock);
        }
        let explain = async {
            tokio::time::sleep(QUIET_WAIT).await;
            let hint = if never_expires().await { NO_LIFETIME } else { "" };
            if io::stderr().is_terminal() || !hint.is_empty() {
                let _ = writeln!(io::stderr(), "Waiting for the lock {}{hint}.", Escaped(name));
            }
            std::future::pending().await
        };
        tokio::select! {
            lock = client.lock(name, self.ttl) => Ok(lock?),
            never = explain => never,
        }
    }
}
