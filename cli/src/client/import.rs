//! `import`.

mod backup;
mod remote;

use std::ffi::OsString;
use std::io::{self, IsTerminal, Write};
use std::path::Path;

use clap::{Args, ValueEnum, ValueHint};
use disco_client::{Client, Mode};
use disco_transfer::{self as transfer, Column, Encoding, Error, Separator, Stopped, Summary, Url};

pub use self::backup::restore_namespace;
use self::remote::SourceAccess;
use super::options::Target;
use crate::failure::Failure;
use crate::output::{Printable, counted, print_line};
use crate::paths::refuse_url;
use crate::process::StopSignals;
use crate::progress::{self, Unit};

#[derive(Args)]
#[command(after_help = "\
A file or a directory is checked whole before anything is written. A pipe is written as it is read.
The last of two equal keys wins. Exits with 2 at a bad record, and names its line.
etcd is read at one revision. Into a new namespace in mode etcd, its revisions and leases are copied too.
Of Redis, only strings are copied, with their lifetimes, and not as one snapshot.

Examples:
  disco import users.csv
  disco import prices.csv --key-column sku --value-column price --dry-run
  disco import dump.jsonl.gz
  jq '.users[]' app.json | disco import -
  disco import /var/lib/app/leveldb
  disco import etcd://10.0.0.1:2379,10.0.0.2:2379 --namespace etcd
  disco import redis://10.0.0.1:6379/0")]
pub struct Import {
    /// JSON, CSV or TSV, plain or gzipped, in a file, or in stdin as -; a LevelDB directory; or etcd://… or redis://…
    #[arg(value_name = "FILE|DIR|URL|-", value_hint = ValueHint::AnyPath)]
    source: OsString,
    /// Only check the input; no cluster is needed
    #[arg(long)]
    dry_run: bool,
    /// [default: found from the content]
    #[arg(long, ignore_case = true)]
    format: Option<Format>,
    /// For text with no byte-order mark, such as windows-1251 [default: UTF-8, UTF-16 or Windows-1252]
    #[arg(long, value_name = "NAME")]
    encoding: Option<Encoding>,
    /// Leave out this many lines at the start
    #[arg(long, value_name = "N")]
    skip_lines: Option<u64>,
    /// Ignore ttl_ms, and the lifetimes of etcd and Redis, so that no key gets a lifetime
    #[arg(long)]
    drop_ttl: bool,
    /// The column of the keys, by its name or its number from 1 [default: key]
    #[arg(long, value_name = "COLUMN", help_heading = TABLES)]
    key_column: Option<Column>,
    /// The column of the values, by its name or its number from 1 [default: value]
    #[arg(long, value_name = "COLUMN", help_heading = TABLES)]
    value_column: Option<Column>,
    /// The first row is a record: a key and a value, unless the columns are given by number
    #[arg(long, help_heading = TABLES)]
    no_header: bool,
    /// The character between cells, or `tab` [default: a comma, semicolon, tab or bar]
    #[arg(long, value_name = "CHAR", help_heading = TABLES)]
    delimiter: Option<Separator>,
    /// Quotes are plain text, even at the start of a cell
    #[arg(long, help_heading = TABLES)]
    no_quotes: bool,
    #[command(flatten)]
    access: SourceAccess,
}

const TABLES: &str = "CSV and TSV";

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    #[value(alias = "json")]
    Jsonl,
    Csv,
    Tsv,
    Leveldb,
}

impl Import {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let Some(url) = Url::parse(&self.source.to_string_lossy()) else {
            return self.import_path(target).await;
        };
        let for_files = [
            ("--format", self.format.is_some()),
            ("--encoding", self.encoding.is_some()),
            ("--skip-lines", self.skip_lines.is_some()),
            ("--key-column", self.key_column.is_some()),
            ("--value-column", self.value_column.is_some()),
            ("--no-header", self.no_header),
            ("--delimiter", self.delimiter.is_some()),
            ("--no-quotes", self.no_quotes),
        ];
        if let Some((flag, _)) = for_files.iter().find(|(_, is_given)| *is_given) {
            return Err(Failure::Refused(format!("{flag} is for a file, and not for a URL")));
        }
        remote::run(&self, url.map_err(Failure::Refused)?, target).await
    }

    async fn import_path(&self, target: Target) -> Result<(), Failure> {
        refuse_url(&self.source).map_err(|why| {
            Failure::Refused(format!("the argument {why}. The only URLs for import are etcd:// and redis://"))
        })?;
        if self.access != SourceAccess::default() {
            return Err(Failure::Refused("the --source-… options are for etcd:// and redis://".to_owned()));
        }
        let text = self.source.to_string_lossy();
        if disco_proto::host_and_port(&text).is_some() && !Path::new(&self.source).exists() {
            let why = format!(
                "there is no file {text:?}; for a running store, write etcd://{text} or redis://{text}"
            );
            return Err(Failure::Refused(why));
        }
        let failed = |error: Error| self.failure(error.into());
        let mut import = transfer::Import::open(Path::new(&self.source), self.options()).map_err(failed)?;
        let typed = self.is_stdin() && io::stdin().is_terminal();
        if typed {
            let _ = writeln!(io::stderr(), "Type the records, then press Ctrl-D.");
        }
        let mut records = None;
        if self.dry_run || !import.is_pipe() {
            let bar = progress::bar("checking", Unit::Bytes, import.size(), !typed);
            let shown = bar.clone();
            let checking = tokio::task::spawn_blocking(move || {
                import.check(&|bytes| shown.set_position(bytes)).map(|summary| (import, summary))
            });
            // A large file takes minutes to check, which should not be spent on a namespace that cannot take it.
            let checked = tokio::select! {
                biased;
                checked = checking => checked.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic())),
                Ok((_, Mode::Etcd)) = connect(&target), if !self.dry_run => Err(Error::only_from_etcd()),
            };
            bar.finish_and_clear();
            let summary;
            (import, summary) = checked.map_err(failed)?;
            if self.dry_run {
                return report(&summary, "checked", "; nothing was written");
            }
            records = Some(summary.records);
        }

        let (client, mode) = connect(&target).await?;
        let mut signals = StopSignals::catch()?;
        let bar = progress::bar("importing", Unit::Records, records, !typed);
        let progress = move |records| bar.set_position(records);
        let written = import.write(client, mode, progress, async move { signals.next().await }).await;
        report(&written.map_err(|stopped| self.failure(stopped))?, "imported", "")
    }

    fn is_stdin(&self) -> bool {
        self.source == "-"
    }

    fn options(&self) -> transfer::Options {
        transfer::Options {
            format: self.format.map(|format| match format {
                Format::Jsonl => transfer::Format::JsonLines,
                Format::Csv => transfer::Format::Csv,
                Format::Tsv => transfer::Format::Tsv,
                Format::Leveldb => transfer::Format::LevelDb,
            }),
            encoding: self.encoding,
            skip_lines: self.skip_lines.unwrap_or(0),
            separator: self.delimiter,
            key_column: self.key_column.clone(),
            value_column: self.value_column.clone(),
            no_header: self.no_header,
            no_quotes: self.no_quotes,
            drop_ttl: self.drop_ttl,
        }
    }

    fn failure(&self, Stopped { cause, written, in_doubt }: Stopped) -> Failure {
        let extent = match (written, in_doubt) {
            (0, 0) => "Nothing was written".to_owned(),
            (_, 0) => format!("The first {} went in", counted(written, "record")),
            _ => format!(
                "The first {} went in, and any of the next {in_doubt} may have. Import it again{} to finish",
                counted(written, "record"),
                if cause.is_denied() { ", with a token that may write," } else { "" }
            ),
        };
        let name = if self.is_stdin() { "stdin".into() } else { self.source.to_string_lossy() };
        failure_of(&name, &cause, &extent)
    }
}

/// With the mode of its namespace.
async fn connect(target: &Target) -> Result<(Client, Mode), Failure> {
    let (client, name) = (target.connect().await?.with_timeout(target.timeout), &target.namespace);
    match client.namespaces().await?.iter().find(|namespace| namespace.name == *name) {
        Some(namespace) => Ok((client, namespace.mode)),
        None => Err(Failure::Refused(format!("there is no namespace {name:?}; see `disco namespace list`"))),
    }
}

/// `extent` says how much went in.
fn failure_of(source: &str, cause: &Error, extent: &str) -> Failure {
    let message = Printable(&format!("{source}: {cause}. {extent}")).to_string();
    if matches!(cause, Error::Refused(_)) || cause.is_denied() {
        Failure::Refused(message)
    } else {
        Failure::Unavailable(message)
    }
}

fn report(summary: &Summary, verb: &str, ending: &str) -> Result<(), Failure> {
    let Summary { records, duplicates, expiring, shape } = summary;
    let lifetimes =
        format!("Found {} with a lifetime in ttl_ms; see --drop-ttl.", counted(*expiring, "record"));
    let titles = format!("Left out {} above the header.", counted(shape.titles as u64, "line"));
    let header = shape.presumed_header.as_ref().map(|(line, cell)| {
        format!("Line {line}, with {cell}, was left out as the header; if it is not, see --no-header and --skip-lines.")
    });
    let notes = [
        (*records == 0, "The input has no records."),
        (*expiring > 0, &lifetimes),
        (shape.titles > 0, &titles),
        (header.is_some(), header.as_deref().unwrap_or_default()),
        (shape.padded, "The header has spaces around its names. Any around keys and values were kept."),
        (shape.guessed_encoding, "The text is not UTF-8, so it was read as Windows-1252; see --encoding."),
    ];
    for (_, note) in notes.iter().filter(|(applies, _)| *applies) {
        let _ = writeln!(io::stderr(), "{note}");
    }
    print_line(format_args!(
        "{verb} {} of {shape}: {}, {}{ending}",
        counted(*records, "record"),
        counted(records - duplicates, "key"),
        counted(*duplicates, "duplicate"),
    ))
}
