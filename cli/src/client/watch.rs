//! `watch`.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use clap::Args;
use disco_client::{Cursor, Event, Watcher};
use disco_proto::validate;
use disco_transfer::json_lines;
use futures::FutureExt;
use rustix::event::{PollFd, PollFlags, poll};
use tokio::io::{AsyncWriteExt, Stdout};

use super::options::Target;
use crate::failure::Failure;
use crate::output::{BUFFER_BYTES, Escaped};
use crate::process::StopSignals;

/// After a signal, the lines that are being written get this long, so that none is cut short.
const LAST_WRITE: Duration = Duration::from_millis(200);

#[derive(Args)]
#[command(after_help = "\
Runs until Ctrl-C, through any failover. Prints put<TAB>key<TAB>value, delete<TAB>key and expire<TAB>key, escaped as in \
`getrange`. After `ready`, no write is missed. `reset` means that changes are no longer kept: the present keys follow, \
and `ready` again.

Examples:
  disco watch config/
  disco watch config/limit --key --initial
  disco watch jobs/ --json --from \"$(cat cursor)\"")]
pub struct Watch {
    /// What the keys start with; '' for the whole namespace
    #[arg(allow_negative_numbers = true)]
    prefix: OsString,
    /// Only the key that equals PREFIX
    #[arg(long)]
    key: bool,
    /// Begin with the present keys, as puts before `ready`
    #[arg(long, conflicts_with = "from")]
    initial: bool,
    /// Go on after the line of --json that had this cursor
    #[arg(long, value_name = "CURSOR", allow_hyphen_values = true)]
    from: Option<OsString>,
    /// Print one JSON object a line: event, key, value, version, ttl_ms and cursor, each where it applies
    #[arg(long)]
    json: bool,
}

impl Watch {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let (watch, mut signals, mut stdout) = (self.request()?, StopSignals::catch()?, tokio::io::stdout());
        let follow = async {
            let watcher = target.connect().await?.watch(watch).await?;
            self.print_all(watcher, &mut stdout).await
        };
        tokio::select! {
            failed = follow => return failed,
            () = stdout_closed() => return Err(Failure::ClosedPipe),
            () = signals.next() => {}
        }
        let _ = tokio::time::timeout(LAST_WRITE, stdout.flush()).await;
        Ok(())
    }

    fn request(&self) -> Result<disco_client::Watch, Failure> {
        use disco_client::Watch;
        let prefix = self.prefix.as_bytes();
        validate::prefix(prefix, self.key)?;
        let watch = if self.key { Watch::key(prefix) } else { Watch::prefix(prefix) };
        Ok(match &self.from {
            Some(cursor) => watch.resume(cursor.to_string_lossy().parse()?),
            None if self.initial => watch.initial(),
            None => watch,
        })
    }

    /// Writes whole lines, whenever no more events are at hand. So a flood takes few writes, and no line waits.
    async fn print_all(&self, mut watcher: Watcher, stdout: &mut Stdout) -> Result<(), Failure> {
        let mut lines = Vec::new();
        loop {
            let at_hand = (lines.len() < BUFFER_BYTES).then(|| watcher.next_event().now_or_never()).flatten();
            let event = match at_hand {
                Some(Ok(event)) => event,
                // An error comes again, below the lines that came before it.
                None | Some(Err(_)) => {
                    stdout.write_all(&lines).await.map_err(Failure::output)?;
                    stdout.flush().await.map_err(Failure::output)?;
                    lines.clear();
                    watcher.next_event().await?
                }
            };
            let written = match self.json {
                true => write_json(&mut lines, &event, watcher.cursor()),
                false => write_text(&mut lines, &event),
            };
            written.map_err(Failure::output)?;
        }
    }
}

fn name(event: &Event) -> &'static str {
    match event {
        Event::Put(_) => "put",
        Event::Delete { .. } => "delete",
        Event::Expire { .. } => "expire",
        Event::Reset => "reset",
        Event::Ready => "ready",
        _ => "progress",
    }
}

fn write_text(output: &mut impl Write, event: &Event) -> io::Result<()> {
    let name = name(event);
    match event {
        Event::Put(entry) => writeln!(output, "{name}\t{}\t{}", Escaped(&entry.key), Escaped(&entry.value)),
        Event::Delete { key, .. } | Event::Expire { key, .. } => writeln!(output, "{name}\t{}", Escaped(key)),
        Event::Reset | Event::Ready => writeln!(output, "{name}"),
        _ => Ok(()),
    }
}

fn write_json(output: &mut impl Write, event: &Event, cursor: Option<Cursor>) -> io::Result<()> {
    let fields = match event {
        Event::Put(entry) => Some(json_lines::Entry::from(entry)),
        Event::Delete { key, version, .. } | Event::Expire { key, version, .. } => {
            Some(json_lines::Entry { key, value: None, version: *version, ttl: None })
        }
        _ => None,
    };
    write!(output, r#"{{"event":"{}""#, name(event))?;
    if let Some(fields) = fields {
        output.write_all(b",")?;
        fields.write_fields(output)?;
    }
    cursor.map_or(Ok(()), |cursor| write!(output, r#","cursor":"{cursor}""#))?;
    output.write_all(b"}\n")
}

/// Resolves when stdout has lost its reader, which an idle watch would not learn by writing.
async fn stdout_closed() {
    // Asked for no event, `poll` reports only errors and hang-ups.
    let wait = || poll(&mut [PollFd::new(&io::stdout(), PollFlags::empty())], None);
    if !matches!(tokio::task::spawn_blocking(move || rustix::io::retry_on_intr(wait)).await, Ok(Ok(_))) {
        std::future::pending().await
    }
}
