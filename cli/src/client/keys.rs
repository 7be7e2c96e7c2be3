//! `put`, `get`, `delete`, `renew` and `add`.

use std::ffi::OsString;
use std::io::{self, IsTerminal, Read, Write};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::time::Duration;

use clap::Args;
use disco_client::{Batch, Condition, MAX_VALUE_BYTES};
use disco_proto::validate;
use disco_transfer::json_lines;

use super::options::Target;
use crate::duration;
use crate::failure::Failure;
use crate::output::{Escaped, print_line};

#[derive(Args)]
#[command(after_help = "\
Examples:
  disco put greeting hello
  disco put photos/cat < cat.jpg
  disco put names/ann 17 --if-absent
  disco put sessions/7 ann --ttl 30m

Exits with 1 if the condition does not hold.")]
pub struct Put {
    /// From 1 byte to 8 KiB
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Up to 2 MiB; read from stdin, byte for byte, when omitted
    #[arg(allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Write only if the key has this version
    #[arg(long, value_name = "N", conflicts_with = "if_absent")]
    if_version: Option<u64>,
    /// Write only if the key is absent
    #[arg(long)]
    if_absent: bool,
    /// Delete the key once this long has passed, such as 30s. A put without it clears the lifetime
    #[arg(long, value_name = "DURATION", value_parser = duration::ttl)]
    ttl: Option<Duration>,
}

impl Put {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let key = self.key.as_bytes();
        validate::key(key)?;
        let value = self.value.map_or_else(read_value, |value| Ok(value.into_vec()))?;
        if value.len() > MAX_VALUE_BYTES {
            return Err(Failure::Refused(format!(
                "the value is over the limit of {MAX_VALUE_BYTES} bytes (2 MiB); split it over several keys"
            )));
        }
        let condition = at_version(self.if_version).or(self.if_absent.then_some(Condition::Absent));
        let batch =
            condition.into_iter().fold(Batch::new(), |batch, condition| batch.require(key, condition));
        let batch = match self.ttl {
            Some(ttl) => batch.put_with_ttl(key, value, ttl),
            None => batch.put(key, value),
        };
        print_line(target.connect().await?.batch(batch).await?)
    }
}

/// Reads one byte past the limit at most, so that endless input is refused at once.
fn read_value() -> Result<Vec<u8>, Failure> {
    if io::stdin().is_terminal() {
        let _ = writeln!(io::stderr(), "Type the value, then press Ctrl-D.");
    }
    let mut value = Vec::new();
    let read = io::stdin().take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut value);
    read.map_err(|error| Failure::Refused(format!("cannot read the value from stdin: {error}")))?;
    Ok(value)
}

fn not_found(key: &[u8]) -> Failure {
    Failure::Negative(format!("key not found: {}", Escaped(key)))
}

fn at_version(version: Option<u64>) -> Option<Condition> {
    version.map(|version| Condition::Version(version.into()))
}

#[derive(Args)]
#[command(after_help = "\
Prints the value's exact bytes, and a newline on a terminal. Exits with 1 if the key is absent.")]
pub struct Get {
    /// The key to read
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Print key, value, version and any ttl_ms as JSON; bytes that are not UTF-8 go in key_base64 or value_base64
    #[arg(long)]
    json: bool,
}

impl Get {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let key = self.key.as_bytes();
        validate::key(key)?;
        let entry = target.connect().await?.get(key).await?.ok_or_else(|| not_found(key))?;
        if self.json {
            return json_lines::Entry::from(&entry)
                .write_line(&mut io::stdout().lock())
                .map_err(Failure::output);
        }
        let mut stdout = io::stdout().lock();
        let ending: &[u8] = if stdout.is_terminal() { b"\n" } else { b"" };
        let written = [&entry.value, ending].into_iter().try_for_each(|bytes| stdout.write_all(bytes));
        written.and_then(|()| stdout.flush()).map_err(Failure::output)
    }
}

#[derive(Args)]
#[command(after_help = "Exits with 1 if the condition does not hold.")]
pub struct Delete {
    /// The key to remove
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Remove the key only if it has this version
    #[arg(long, value_name = "N")]
    if_version: Option<u64>,
}

impl Delete {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let key = self.key.as_bytes();
        validate::key(key)?;
        let client = target.connect().await?;
        match at_version(self.if_version) {
            Some(condition) => client.delete_if(key, condition).await?,
            None => client.delete(key).await?,
        };
        Ok(())
    }
}

#[derive(Args)]
#[command(after_help = "\
The key keeps its version, and watches see nothing. A renewal never shortens a life, so a key with no lifetime gets \
none. Exits with 1 if the key is absent, or the condition does not hold.

Example:
  disco renew sessions/7 --ttl 30m")]
pub struct Renew {
    /// The key to keep
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// Let it live at least this long from now
    #[arg(long, value_name = "DURATION", value_parser = duration::ttl)]
    ttl: Duration,
    /// Renew the key only if it has this version
    #[arg(long, value_name = "N")]
    if_version: Option<u64>,
}

impl Renew {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let key = self.key.as_bytes();
        validate::key(key)?;
        let client = target.connect().await?;
        let renewed = match self.if_version {
            Some(version) => client.renew_if(key, self.ttl, version.into()).await,
            None => client.renew(key, self.ttl).await,
        };
        let renewed = renewed.map_err(|error| match error.conflict() {
            Some(conflict) if conflict.found_version.is_none() => not_found(key),
            _ => error.into(),
        })?;
        if renewed.ttl.is_none() {
            let note = "The key has no lifetime, and a renewal gives it none; use `disco put --ttl`.";
            let _ = writeln!(io::stderr(), "{note}");
        }
        Ok(())
    }
}

#[derive(Args)]
#[command(after_help = "\
A counter is a value that holds a signed 64-bit decimal; an absent key counts as 0. Exits with 2, and changes nothing, \
if the key holds anything else or the sum would overflow.

Examples:
  disco add visits 1
  disco add stock/apples -3")]
pub struct Add {
    /// The counter's key
    #[arg(allow_negative_numbers = true)]
    key: OsString,
    /// What to add; it may be negative
    #[arg(value_name = "N", allow_negative_numbers = true)]
    amount: i64,
}

impl Add {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        validate::key(self.key.as_bytes())?;
        print_line(target.connect().await?.add(self.key.as_bytes(), self.amount).await?)
    }
}
