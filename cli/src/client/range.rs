//! `getrange`.

use std::ffi::OsString;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use clap::Args;
use disco_client::{Entry, Range};
use disco_proto::v1::GetRangeRequest;
use disco_proto::validate;
use disco_transfer::json_lines;

use super::options::Target;
use crate::failure::Failure;
use crate::output::Escaped;

#[derive(Args)]
#[command(
    after_help = r"Prints key<TAB>value lines. Tab, newline, carriage return and backslash appear as \t, \n, \r and \\;
other control characters and bytes that are not UTF-8, as \xNN.

Examples:
  disco getrange users/
  disco getrange '' --keys-only
  disco getrange users/ --start-after users/ann --limit 100 --json"
)]
pub struct GetRange {
    /// What the keys start with; '' for the whole namespace
    #[arg(allow_negative_numbers = true)]
    prefix: OsString,
    /// Print at most this many keys
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Print only the keys that sort after this one
    #[arg(long, value_name = "KEY", allow_negative_numbers = true)]
    start_after: Option<OsString>,
    /// Leave the values out
    #[arg(long)]
    keys_only: bool,
    /// Print one JSON object a line, as `get --json` does
    #[arg(long)]
    json: bool,
}

impl GetRange {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let range = self.range()?;
        let mut entries = target.connect().await?.with_timeout(target.timeout).get_range(range);
        // Dropping it prints the entries that came before an error.
        let mut stdout = BufWriter::with_capacity(64 << 10, io::stdout().lock());
        while let Some(entry) = entries.next_entry().await? {
            self.print(&mut stdout, &entry).map_err(Failure::output)?;
        }
        stdout.flush().map_err(Failure::output)
    }

    fn range(&self) -> Result<Range, Failure> {
        let (prefix, start_after) =
            (self.prefix.as_bytes(), self.start_after.as_deref().unwrap_or_default().as_bytes());
        validate::range(&GetRangeRequest {
            prefix: prefix.to_vec().into(),
            start_after: start_after.to_vec().into(),
            ..Default::default()
        })?;
        let range = self.limit.into_iter().fold(Range::prefix(prefix).start_after(start_after), Range::limit);
        Ok(if self.keys_only { range.keys_only() } else { range })
    }

    fn print(&self, output: &mut impl Write, entry: &Entry) -> io::Result<()> {
        match (self.json, self.keys_only) {
            (true, _) => json_lines::write_entry(output, entry, !self.keys_only),
            (false, true) => writeln!(output, "{}", Escaped(&entry.key)),
            (false, false) => writeln!(output, "{}\t{}", Escaped(&entry.key), Escaped(&entry.value)),
        }
    }
}
