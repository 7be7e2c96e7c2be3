//! Reads files into a [`History`]: bytes become text, text becomes records, records become operations.

mod etcd;
mod jepsen;
mod jepsen_log;
mod jepsen_txn;
pub(crate) mod line;
mod pieces;
pub(crate) mod pipe;
mod trace;
mod typed;
mod watch;
mod writes;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use disco_text::records::{self, Records, Syntax};
use disco_text::{Counted, Encoding, Error, Options, Text, quote};

use crate::budget::{Budget, Progress};
use crate::history::History;
use crate::limits::RECORD_BYTES;
use jepsen::Events;
use jepsen_log::{CUT_SHORT, Warning};

/// Blocks start small, for small files, and grow so that each thread gets work worth waking for.
const FIRST_BLOCK_BYTES: usize = 512 << 10;
const MAX_BLOCK_BYTES: usize = 4 << 20;

/// Input that could not be read, or a record that is malformed. It displays as `file:line: cause`.
#[derive(Debug, thiserror::Error)]
#[error("{}{}: {cause}", quote::path(file), line.map(|line| format!(":{line}")).unwrap_or_default())]
pub struct InputError {
    file: String,
    line: Option<u64>,
    cause: String,
}

impl InputError {
    pub(crate) fn new(file: &str, line: Option<u64>, cause: String) -> Self {
        Self { file: file.to_owned(), line, cause }
    }

    /// The name of the input.
    pub fn file(&self) -> &str {
        &self.file
    }

    /// The line, from 1, on which the bad record begins.
    pub fn line(&self) -> Option<u64> {
        self.line
    }
}

impl History {
    /// Adds the records of `input`, whose format, encoding and compression are detected from its content.
    /// Errors and witnesses call it `name`. After an error the history may hold a part of the input.
    pub fn read(&mut self, name: &str, input: impl Read) -> Result<(), InputError> {
        read(self, name, input, &Budget::unlimited())
    }

    /// Adds the records of a file, as [`read`](Self::read) does.
    pub fn read_file(&mut self, path: impl AsRef<Path>) -> Result<(), InputError> {
        let path = path.as_ref();
        self.read(&path.to_string_lossy(), open(path)?)
    }
}

fn open(path: &Path) -> Result<File, InputError> {
    File::open(path).map_err(|error| cannot_open(path, error))
}

pub(crate) fn cannot_open(path: &Path, error: io::Error) -> InputError {
    InputError::new(&path.to_string_lossy(), None, format!("cannot open it: {error}"))
}

/// Reads files, and stdin for `-`, until they end or the budget does.
pub(crate) fn read_paths(paths: &[&Path], budget: &Budget) -> Result<History, InputError> {
    let size = |path: &&Path| path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
    let total = paths.iter().map(size).sum::<Option<u64>>().unwrap_or(0);
    let mut progress = Progress { reading: true, done: 0, total };
    let mut history = History::new();
    for &path in paths {
        let is_stdin = path == Path::new("-");
        let inner: Box<dyn Read> = match is_stdin {
            true => Box::new(pipe::Stdin::new(budget).map_err(|error| cannot_open(path, error))?),
            false => Box::new(open(path)?),
        };
        let name = if is_stdin { "stdin".into() } else { path.to_string_lossy() };
        let report = |count| {
            progress.done += count;
            budget.report(progress);
            Ok(())
        };
        read(&mut history, &name, Counted(inner, report), budget)?;
    }
    Ok(history)
}

/// Returns `Ok` early if the budget runs out, which the budget remembers.
fn read(history: &mut History, name: &str, input: impl Read, budget: &Budget) -> Result<(), InputError> {
    history.add_source(name);
    let options = Options { encoding: Encoding::Utf8, record_bytes: RECORD_BYTES, may_be_cut: true };
    let mut block_bytes = 0;
    let next_block = move || {
        budget.check().map_err(|_| io::ErrorKind::TimedOut)?;
        block_bytes = (2 * block_bytes).min(budget.stride()).clamp(FIRST_BLOCK_BYTES, MAX_BLOCK_BYTES);
        Ok(block_bytes)
    };
    match Text::open(input, options).and_then(|text| read_text(history, &mut text.in_blocks(next_block))) {
        Ok(warnings) => {
            let located = |(line, warning)| format!("{}: {warning}", quote::place(name, line));
            history.warnings.extend(warnings.into_iter().map(located));
            Ok(())
        }
        Err(Error::Io(_)) if budget.spent().is_some() => Ok(()),
        Err(error) => {
            let (line, cause) = error.into_parts();
            Err(InputError::new(name, line, cause))
        }
    }
}

fn read_text(history: &mut History, text: &mut Text) -> Result<Vec<Warning>, Error> {
    let mut events = Events::default();
    let warnings = match records::detect(text)? {
        None => jepsen_log::read(text, history, &mut events)?,
        Some(syntax) => Vec::from_iter(read_records(history, text, syntax, &mut events)?),
    };
    events.finish(history)?;
    Ok(warnings)
}

/// Takes a trace or a Jepsen history: the first record says which. Returns a warning if the file is cut short.
fn read_records(
    history: &mut History,
    text: &mut Text,
    syntax: Syntax,
    events: &mut Events,
) -> Result<Option<Warning>, Error> {
    let (mut records, mut is_trace) = (Records::new(syntax), (syntax == Syntax::Edn).then_some(false));
    while records.read_some(text, |record, line| {
        let is_trace = *is_trace.get_or_insert_with(|| !jepsen::is_event(record));
        let added = if is_trace {
            trace::add(history, record, line)
        } else {
            events.add_record(history, record, line)
        };
        added.map_err(|cause| Error::at(line, cause))
    })? {
        if is_trace == Some(true) && records.list.is_none() {
            pieces::read(text, history);
        }
    }
    let open_list =
        records.list.map(|(_, line)| (line, "the list is never closed, so the file may be cut short".into()));
    Ok(if records.in_record { Some((text.line, CUT_SHORT.into())) } else { open_list })
}
