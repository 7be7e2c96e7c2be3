//! `txn`.

mod input;

use std::io::{self, BufWriter, IsTerminal, Write};
use std::time::{Duration, Instant};

use clap::Args;
use disco_client::{Client, Committed, Transaction};
use disco_proto::v1::{self, change::Action};
use disco_proto::validate;
use disco_transfer::json_lines;
use futures::future::try_join_all;
use serde_json::json;

use self::input::Request;
use super::options::Target;
use crate::failure::Failure;
use crate::output::{BUFFER_BYTES, Escaped, with_bytes};

#[derive(Args)]
#[command(after_help = r#"Reads one JSON object from stdin, with up to three lists:
  conditions  {"key":K,"if_version":N}, {"key":K,"if_absent":true} or {"key":K,"expect":VALUE}
  reads       K
  writes      {"key":K,"value":VALUE}, with "ttl_ms":N for a lifetime; {"key":K,"value":null} to delete; {"key":K,"add":N}
Bytes that are not UTF-8 go in key_base64, value_base64 or expect_base64, and a read is then {"key_base64":…}.

Prints the keys read that were present, as `getmany --json` does, and as they were before the writes. Exits with 1, and
changes nothing, if a condition does not hold.

Examples:
  echo '{"reads":["accounts/ann","accounts/bob"]}' | disco txn
  echo '{"conditions":[{"key":"a","expect":"1"}],"writes":[{"key":"a","value":null},{"key":"b","add":1}]}' | disco txn"#)]
pub struct Txn {
    /// After the keys read, also print a line with the key and the sum of each add
    #[arg(long)]
    sums: bool,
    /// Changes nothing: the output is always JSON
    #[arg(long = "json")]
    _json: bool,
}

impl Txn {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        if io::stdin().is_terminal() {
            let _ = writeln!(io::stderr(), "Type the transaction as JSON, then press Ctrl-D.");
        }
        let mut request = input::read(io::stdin().lock())
            .map_err(|cause| Failure::Refused(format!("stdin: {cause}; see `disco txn --help`")))?;
        validate::transaction(&request.transaction)?;
        let end = Instant::now().checked_add(target.timeout);
        let time_left = || end.map_or(target.timeout, |end| end.saturating_duration_since(Instant::now()));
        let client = target.connect().await?;
        loop {
            if let Some(committed) = attempt(&client, &mut request, time_left).await? {
                return self.print(&request.transaction, &committed).map_err(Failure::output);
            }
            // A commit that the timeout cuts off would turn "not done" into "unknown".
            if time_left() <= target.timeout / 10 {
                let cause = "timed out in contention: others kept writing a key of an \"expect\"";
                return Err(Failure::Unavailable(format!("{cause}. Nothing was changed")));
            }
        }
    }

    fn print(&self, transaction: &v1::Transaction, committed: &Committed) -> io::Result<()> {
        let mut stdout = BufWriter::with_capacity(BUFFER_BYTES, io::stdout().lock());
        for entry in committed.reads.iter().flatten() {
            json_lines::Entry::from(entry).write_line(&mut stdout)?;
        }
        let adds = transaction.changes.iter().filter(|change| matches!(change.action, Some(Action::Add(_))));
        for (add, sum) in adds.zip(&committed.sums).filter(|_| self.sums) {
            writeln!(stdout, "{}", with_bytes(json!({ "sum": sum }), "key", &add.key))?;
        }
        stdout.flush()
    }
}

/// Servers compare only versions, so each expected value is read, and the version that holds it becomes the condition.
/// `None` means that such a key was written in between, perhaps with the same value.
async fn attempt(
    client: &Client,
    Request { transaction, expected }: &mut Request,
    time_left: impl Fn() -> Duration,
) -> Result<Option<Committed>, Failure> {
    let (reader, conditions) = (client.with_timeout(time_left()), &mut transaction.conditions);
    let entries = try_join_all(expected.keys().map(|&index| reader.get(&conditions[index].key))).await?;
    for ((&index, value), entry) in expected.iter().zip(entries) {
        match entry {
            Some(entry) if entry.value == value => conditions[index].version = Some(entry.version.into()),
            Some(_) => return Err(failed(conditions, index, "has another value")),
            None => return Err(failed(conditions, index, "is absent")),
        }
    }
    let error =
        match client.with_timeout(time_left()).commit(Transaction::from_wire(transaction.clone())).await {
            Ok(committed) => return Ok(Some(committed)),
            Err(error) => error,
        };
    let conditions = &transaction.conditions;
    let conflict = error.conflict().filter(|conflict| conflict.condition < conditions.len()).ok_or(error)?;
    match conflict.found_version {
        _ if expected.contains_key(&conflict.condition) => Ok(None),
        Some(version) => Err(failed(conditions, conflict.condition, &format!("has version {version}"))),
        None => Err(failed(conditions, conflict.condition, "is absent")),
    }
}

fn failed(conditions: &[v1::Condition], index: usize, found: &str) -> Failure {
    let key = Escaped(&conditions[index].key);
    Failure::Negative(format!("the condition failed: conditions[{index}]: the key {key} {found}"))
}
