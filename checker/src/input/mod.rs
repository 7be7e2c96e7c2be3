//! Reads files into a [`History`]: bytes become text, text becomes records, records become operations.

mod cursor;
mod datum;
mod edn;
mod fields;
mod jepsen;
mod jepsen_log;
mod json;
pub(crate) mod line;
mod pieces;
mod records;
mod stdin;
mod text;
mod trace;
pub(crate) mod utf16;

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use crate::budget::{Budget, Progress};
use crate::history::{History, Source};
use crate::quote;
use datum::Datum;
use records::{Sink, Syntax};
use text::Text;

/// Input that could not be read, or a record that is malformed. It displays as `file:line: cause`.
#[derive(Debug, thiserror::Error)]
#[error("{}{}: {cause}", quote::path(file), line.map(|line| format!(":{line}")).unwrap_or_default())]
pub struct InputError {
    file: String,
    line: Option<u32>,
    cause: String,
}

impl InputError {
    pub(crate) fn new(file: &str, line: Option<u32>, cause: String) -> Self {
        Self { file: file.to_owned(), line, cause }
    }

    /// The name of the input.
    pub fn file(&self) -> &str {
        &self.file
    }

    /// The line, from 1, on which the bad record begins.
    pub fn line(&self) -> Option<u64> {
        self.line.map(u64::from)
    }
}

/// Why reading ended early.
enum Stop {
    Malformed { line: u32, cause: String },
    Io(io::Error),
    OverBudget,
}

impl From<io::Error> for Stop {
    fn from(error: io::Error) -> Self {
        Stop::Io(error)
    }
}

pub(crate) fn open(path: &Path) -> Result<File, InputError> {
    File::open(path).map_err(|error| InputError {
        file: path.to_string_lossy().into_owned(),
        line: None,
        cause: format!("cannot open it: {error}"),
    })
}

/// Reads files, and stdin for `-`, until they end or the budget does.
pub(crate) fn read_paths(paths: &[&Path], budget: &Budget) -> Result<History, InputError> {
    let size = |path: &&Path| path.metadata().ok().filter(|file| file.is_file()).map(|file| file.len());
    let total = paths.iter().map(size).sum::<Option<u64>>().unwrap_or(0);
    let mut progress = Progress { reading: true, done: 0, total };
    let mut history = History::new();
    for &path in paths {
        let (name, inner): (_, Box<dyn Read>) = match path.to_str() {
            Some("-") => ("stdin".into(), Box::new(stdin::Stdin::new(budget))),
            _ => (path.to_string_lossy(), Box::new(open(path)?)),
        };
        read(&mut history, &name, Counted { inner, progress: &mut progress, budget }, budget)?;
    }
    Ok(history)
}

/// Returns `Ok` early if the budget runs out, which the budget remembers.
pub(crate) fn read(
    history: &mut History,
    name: &str,
    input: impl Read,
    budget: &Budget,
) -> Result<(), InputError> {
    history.sources.push(Source { name: name.to_owned(), first_operation: history.len(), clocked: true });
    let error = |line, cause| Err(InputError { file: name.to_owned(), line, cause });
    match Text::open(input, budget).and_then(|mut text| read_text(history, &mut text)) {
        Ok(warnings) => {
            let located = |(line, warning)| format!("{}:{line}: {warning}", quote::path(name));
            history.warnings.extend(warnings.into_iter().map(located));
            Ok(())
        }
        Err(Stop::Malformed { line, cause }) => error(Some(line), cause),
        Err(Stop::Io(cause)) if budget.spent().is_none() => error(None, format!("cannot read it: {cause}")),
        Err(Stop::Io(_) | Stop::OverBudget) => Ok(()),
    }
}

/// Warnings, each with its line.
type Warnings = Vec<(u32, String)>;

const CUT_SHORT: &str = "the last line is cut short, and was left out";

fn read_text(history: &mut History, text: &mut Text) -> Result<Warnings, Stop> {
    let mut events = jepsen::Events::default();
    let warnings = match records::detect(text)? {
        None => jepsen_log::read(text, history, &mut events)?,
        Some(syntax) => {
            let is_trace = (syntax == Syntax::Edn).then_some(false);
            let trace = trace::Reader::new(history);
            records::read(text, syntax, &mut Either { history, trace, events: &mut events, is_trace })?
        }
    };
    events.finish(history)?;
    Ok(warnings)
}

/// Takes a trace or a Jepsen history: the first record says which.
struct Either<'a> {
    history: &'a mut History,
    trace: trace::Reader,
    events: &'a mut jepsen::Events,
    is_trace: Option<bool>,
}

impl Sink for Either<'_> {
    fn accept(&mut self, record: &Datum, line: u32) -> Result<(), String> {
        if *self.is_trace.get_or_insert_with(|| !jepsen::is_event(record)) {
            self.trace.add(self.history, record, line)
        } else {
            self.events.add_record(self.history, record, line)
        }
    }

    fn skim(&mut self, text: &mut Text) {
        if self.is_trace == Some(true) {
            pieces::read(text, self.history);
        }
    }
}

struct Counted<'a> {
    inner: Box<dyn Read + 'a>,
    progress: &'a mut Progress,
    budget: &'a Budget,
}

impl Read for Counted<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.inner.read(buffer)?;
        self.progress.done += count as u64;
        self.budget.report(*self.progress);
        Ok(count)
    }
}
