//! `export`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use clap::{Args, ValueEnum};
use disco_client::{ErrorKind, Range};
use disco_transfer::{self as transfer, Error};

use super::options::Target;
use super::range::Bounds;
use crate::failure::Failure;
use crate::output::{Printable, counted, print_line};
use crate::process::StopSignals;
use crate::progress::{self, Unit};

#[derive(Args)]
#[command(after_help = "\
With --out, the file or directory appears only once it is whole. An export is not one snapshot of all shards.

Examples:
  disco export --out dump.jsonl
  disco export tenants/17/ --out tenant-17.jsonl
  disco --namespace files export | gzip > files.jsonl.gz
  disco export --format leveldb --out dump.ldb")]
pub struct Export {
    /// Only the keys that start with this [default: all]
    #[arg(allow_negative_numbers = true)]
    prefix: Option<OsString>,
    #[command(flatten)]
    bounds: Bounds,
    #[arg(long, ignore_case = true, default_value = "jsonl")]
    format: Format,
    /// The file to make or replace; for leveldb, a new or empty directory [default: stdout]
    #[arg(long, value_name = "PATH")]
    out: Option<PathBuf>,
    /// Leave the keys' lifetimes out. LevelDB cannot store them, so it needs this if a key has one
    #[arg(long)]
    drop_ttl: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Jsonl,
    Leveldb,
}

impl Export {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let range = self.bounds.narrow(Range::prefix(self.prefix.unwrap_or_default().as_bytes()))?;
        let out = self.out.as_deref().filter(|path| *path != Path::new("-"));
        // Only what can be taken back needs tidying. A stream may block, and then a signal must still end it.
        let is_staged = out.is_some_and(|path| !path.exists() || path.is_file() || path.is_dir());
        let mut signals = is_staged.then(StopSignals::catch).transpose()?;
        let export = match (self.format, out) {
            (Format::Jsonl, out) => transfer::Export::json_lines(out),
            (Format::Leveldb, Some(out)) => transfer::Export::leveldb(out),
            (Format::Leveldb, None) => Err(Error::Refused("--format leveldb needs --out DIR".to_owned())),
        };
        let export = export.map_err(|error| failure(error, "Nothing was exported"))?;
        let to_stdout = export.is_to_stdout();
        let extent = if export.is_staged() { "Nothing was exported" } else { "The output is incomplete" };

        let run = async {
            let client = target.connect().await?.with_timeout(target.timeout);
            let bar =
                progress::bar("exporting", Unit::Records, None, !(to_stdout && io::stdout().is_terminal()));
            export
                .run(&client, range, self.drop_ttl, |records| bar.set_position(records))
                .await
                .map_err(|error| failure(error, extent))
        };
        let records = match &mut signals {
            Some(signals) => tokio::select! {
                records = run => records?,
                () = signals.next() => return Err(failure(Error::Interrupted, extent)),
            },
            None => run.await?,
        };
        if to_stdout { Ok(()) } else { print_line(format_args!("exported {}", counted(records, "record"))) }
    }
}

fn failure(error: Error, extent: &str) -> Failure {
    match error {
        Error::Output(error) => Failure::output(error),
        Error::Cluster(error) if matches!(error.kind(), ErrorKind::NoNamespace | ErrorKind::Invalid) => {
            error.into()
        }
        Error::Refused(cause) => Failure::Refused(Printable(&cause).to_string()),
        error if error.is_denied() => {
            Failure::Refused(format!("{}. {extent}", Printable(&error.to_string())))
        }
        error => Failure::Unavailable(format!("{}. {extent}", Printable(&error.to_string()))),
    }
}
