//! `getrange`, `getmany` and `deleterange`.

use std::ffi::{OsStr, OsString};
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use clap::Args;
use disco_client::{Entry, ErrorKind, Range};
use disco_proto::validate;
use disco_transfer::json_lines;

use super::options::Target;
use crate::failure::Failure;
use crate::output::{BUFFER_BYTES, Escaped, Printable, print_line};

#[derive(Args)]
pub struct Bounds {
    /// Only this key and those that sort after it. Give a whole key, with its prefix
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    start: Option<OsString>,
    /// Only the keys that sort before this one. Give a whole key, with its prefix
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    end: Option<OsString>,
}

impl Bounds {
    /// Refuses bad bounds before any connection is made.
    pub fn narrow(&self, range: Range) -> Result<Range, Failure> {
        let range = self.start.iter().fold(range, |range, key| range.start(key.as_bytes()));
        let range = self.end.iter().fold(range, |range, key| range.end(key.as_bytes()));
        let [start, end] = [&self.start, &self.end].map(|key| key.as_deref().unwrap_or_default().as_bytes());
        validate::whole_keys(&range.request()?.prefix, start, end)?;
        Ok(range)
    }
}

#[derive(Args)]
struct Layout {
    /// Leave the values out
    #[arg(long)]
    keys_only: bool,
    /// Print one JSON object a line, as `get --json` does
    #[arg(long)]
    json: bool,
}

impl Layout {
    fn print(&self, output: &mut impl Write, entry: &Entry) -> Result<(), Failure> {
        let printed = match (self.json, self.keys_only) {
            (true, true) => json_lines::Entry { value: None, ..entry.into() }.write_line(output),
            (true, false) => json_lines::Entry::from(entry).write_line(output),
            (false, true) => writeln!(output, "{}", Escaped(&entry.key)),
            (false, false) => writeln!(output, "{}\t{}", Escaped(&entry.key), Escaped(&entry.value)),
        };
        printed.map_err(Failure::output)
    }
}

#[derive(Args)]
#[command(
    after_help = r"Prints key<TAB>value lines. Tab, newline, carriage return and backslash appear as \t, \n, \r and \\;
other control characters and bytes that are not UTF-8, as \xNN.

Examples:
  disco getrange users/
  disco getrange '' --keys-only
  disco getrange users/ --start-after users/ann --limit 100 --json
  disco getrange log/ --reverse --limit 20
  disco getrange log/ --start log/2026-01 --end log/2026-02 --count"
)]
pub struct GetRange {
    /// What the keys start with; '' for the whole namespace. It may be left out with --start or --end
    #[arg(allow_negative_numbers = true, required_unless_present_any = ["start", "end"])]
    prefix: Option<OsString>,
    #[command(flatten)]
    bounds: Bounds,
    /// Only the keys that sort after this one
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    start_after: Option<OsString>,
    /// Print the same keys, the greatest first. For the next page, give the last key as --end
    #[arg(long)]
    reverse: bool,
    /// Print at most this many keys: the first, or with --reverse the last
    #[arg(long, value_name = "N", allow_negative_numbers = true)]
    limit: Option<u64>,
    /// Print only how many keys there are; with --json, as {"count": N}
    #[arg(long)]
    count: bool,
    #[command(flatten)]
    layout: Layout,
}

impl GetRange {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let range = self.range()?;
        let client = target.connect().await?.with_timeout(target.timeout);
        if self.count {
            let count = client.count(range).await?;
            return if self.layout.json {
                print_line(serde_json::json!({"count": count}))
            } else {
                print_line(count)
            };
        }
        let mut entries = client.get_range(range);
        // Dropping it prints the entries that came before an error.
        let mut stdout = BufWriter::with_capacity(BUFFER_BYTES, io::stdout().lock());
        while let Some(entry) = entries.next_entry().await? {
            self.layout.print(&mut stdout, &entry)?;
        }
        stdout.flush().map_err(Failure::output)
    }

    fn range(&self) -> Result<Range, Failure> {
        let start_after = self.start_after.as_deref().map_or(&[][..], OsStr::as_bytes);
        let prefix = self.prefix.as_deref().unwrap_or_default();
        let range = self.bounds.narrow(Range::prefix(prefix.as_bytes()).start_after(start_after))?;
        let range = self.limit.into_iter().fold(range, Range::limit);
        let range = if self.reverse { range.reverse() } else { range };
        Ok(if self.layout.keys_only { range.keys_only() } else { range })
    }
}

#[derive(Args)]
#[command(after_help = "\
Prints the keys that are present, in the order asked, as `getrange` does. Each is read at a moment of its own. If some \
cannot be read, it prints the others, names the first of those, and exits with 3.

Example:
  disco getmany users/ann users/bob")]
pub struct GetMany {
    /// Up to 10,000
    #[arg(required = true, value_name = "KEY", allow_negative_numbers = true)]
    keys: Vec<OsString>,
    #[command(flatten)]
    layout: Layout,
}

impl GetMany {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let keys: Vec<_> = self.keys.iter().map(|key| key.as_bytes().to_vec().into()).collect();
        validate::keys(&keys)?;
        let outcomes = target.connect().await?.get_many(&keys).await?;
        let mut stdout = BufWriter::with_capacity(BUFFER_BYTES, io::stdout().lock());
        outcomes.iter().flatten().flatten().try_for_each(|entry| self.layout.print(&mut stdout, entry))?;
        stdout.flush().map_err(Failure::output)?;
        let mut failed = keys.iter().zip(outcomes).filter_map(|(key, outcome)| Some((key, outcome.err()?)));
        let Some((key, error)) = failed.next() else { return Ok(()) };
        Err(match Failure::from(error) {
            Failure::Unavailable(cause) => Failure::Unavailable(format!(
                "cannot read {} of the keys, such as {}: {cause}",
                failed.count() + 1,
                Escaped(key)
            )),
            refusal => refusal,
        })
    }
}

#[derive(Args)]
#[command(after_help = "\
Prints how many keys it removed. It is not atomic: a key that is written meanwhile may stay, and after a failure some \
may be gone. It is safe to run again.

Examples:
  disco deleterange tenants/17/
  disco deleterange log/ --end log/2026-01
  disco deleterange '' --all")]
pub struct DeleteRange {
    /// What the keys start with; it may be left out with --start, --end or --all
    #[arg(allow_negative_numbers = true, required_unless_present_any = ["all", "start", "end"])]
    prefix: Option<OsString>,
    #[command(flatten)]
    bounds: Bounds,
    /// Allow a range that is the whole namespace
    #[arg(long)]
    all: bool,
}

impl DeleteRange {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let prefix = self.prefix.as_deref().map_or(&[][..], OsStr::as_bytes);
        let range =
            self.bounds.narrow(if prefix.is_empty() { Range::all() } else { Range::prefix(prefix) })?;
        if validate::deleted_range(&range.request()?, self.all).is_err() {
            return Err(Failure::Refused(
                "that is the whole namespace; to delete every key, add --all".to_owned(),
            ));
        }
        match target.connect().await?.with_timeout(target.timeout).delete_range(range).await {
            Err(error) if error.kind() == ErrorKind::Unknown => Err(Failure::Unavailable(format!(
                "{}. It is safe to run again",
                Printable(&error.to_string())
            ))),
            deleted => print_line(deleted?),
        }
    }
}
