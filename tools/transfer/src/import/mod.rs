//! Checks records, and writes them to a namespace.

mod distinct;
pub mod loader;
mod pipeline;
pub mod queue;
mod source;
mod window;

use std::io;
use std::path::Path;
use std::pin::pin;

use disco_client::{Client, Mode};
use futures::future::{Either, ready, select};
use tokio::runtime::Handle;

use self::distinct::Distinct;
use self::source::Source;
pub use self::window::Record;
use self::window::Window;
use crate::Error;
use crate::input::{Options, Shape, Sink};
use crate::limits::DISTINCT_BYTES;

/// 1. Nothing is written from a file or a directory until all of it has been checked.
/// 2. Of the records of one key, the last is the one that stays.
/// 3. A record counts as written only once it is durable, in every mode.
pub struct Import {
    source: Source,
    options: Options,
    checked: Option<Summary>,
}

#[derive(Clone, Debug)]
pub struct Summary {
    pub records: u64,
    /// Records that a later one of the same key replaces.
    pub duplicates: u64,
    /// Records that have a lifetime.
    pub expiring: u64,
    pub shape: Shape,
}

/// An import that ended early.
#[derive(Debug)]
pub struct Stopped {
    pub cause: Error,
    /// So many records from the start of the input went in.
    pub written: u64,
    /// Any of so many after those may have, or still may.
    pub in_doubt: u64,
}

impl From<Error> for Stopped {
    fn from(cause: Error) -> Self {
        Self { cause, written: 0, in_doubt: 0 }
    }
}

impl Import {
    /// `path` is a file, a pipe, a LevelDB directory, or `-` for stdin.
    pub fn open(path: &Path, options: Options) -> Result<Self, Error> {
        Ok(Self { source: Source::open(path, &options)?, options, checked: None })
    }

    /// Whether the input can be read only once, so that checking it uses it up.
    pub fn is_pipe(&self) -> bool {
        matches!(self.source, Source::Pipe(_))
    }

    /// In bytes, for a file.
    pub fn size(&self) -> Option<u64> {
        let Source::File { start, opened, .. } = &self.source else { return None };
        Some(opened.len().saturating_sub(*start))
    }

    /// Reads all of the input and writes nothing. It blocks, and tells `progress` the bytes read.
    pub fn check(&mut self, progress: &dyn Fn(u64)) -> Result<Summary, Error> {
        let summary = self.summarize(progress, &mut |_, _, _| Ok(()))?;
        Ok(self.checked.insert(summary).clone())
    }

    fn summarize(&mut self, progress: &dyn Fn(u64), sink: Sink) -> Result<Summary, Error> {
        let no_room = |error: io::Error| {
            let directory = std::env::temp_dir();
            Error::Failed(format!("cannot count equal keys in {}: {error}; set TMPDIR", directory.display()))
        };
        // A database has each key once.
        let mut distinct =
            (!matches!(self.source, Source::LevelDb(_))).then(|| Distinct::new(DISTINCT_BYTES));
        let (mut records, mut expiring) = (0, 0);
        let shape = self.source.read(&self.options, progress, &mut |key, value, ttl| {
            records += 1;
            expiring += u64::from(ttl.is_some());
            distinct.as_mut().map_or(Ok(()), |distinct| distinct.add(key)).map_err(no_room)?;
            sink(key, value, ttl)
        })?;
        let keys = distinct.map_or(Ok(records), Distinct::count).map_err(no_room)?;
        Ok(Summary { records, duplicates: records - keys, expiring, shape })
    }

    /// Writes to the client's namespace, which has this mode, until `stop`. Tells `progress` the records written.
    pub async fn write(
        self,
        client: Client,
        mode: Mode,
        progress: impl Fn(u64) + Send + 'static,
        stop: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Summary, Stopped> {
        if mode == Mode::Etcd {
            return Err(Error::only_from_etcd().into());
        }
        let ((sender, queue), runtime) = (queue::new(), Handle::current());
        let push = move |record| runtime.block_on(sender.send(record));
        let reader = tokio::task::spawn_blocking(move || self.feed(push));
        write_queue(client, mode, queue, async { joined(reader.await) }, progress, stop).await
    }

    fn feed(mut self, push: impl Fn(Record) -> Result<(), Error>) -> Result<Summary, Error> {
        let checked = match self.checked.take() {
            None if !self.is_pipe() => Some(self.check(&|_| {})?),
            checked => checked,
        };
        let mut records = 0;
        let mut push = |key: &[u8], value: &[u8], ttl| {
            records += 1;
            push(Record::new(records - 1, key, value, ttl))
        };
        let Some(summary) = checked else { return self.summarize(&|_| {}, &mut push) };
        self.source.read(&self.options, &|_| {}, &mut push)?;
        if records != summary.records {
            return Err(Error::Failed("the input changed after it was checked".to_owned()));
        }
        Ok(summary)
    }
}

/// Writes all that `reader` puts in the queue, which it closes as it ends.
pub async fn write_queue<T>(
    client: Client,
    mode: Mode,
    queue: queue::Receiver,
    reader: impl Future<Output = Result<T, Error>>,
    progress: impl Fn(u64) + Send + 'static,
    stop: impl Future<Output = ()> + Send + 'static,
) -> Result<T, Stopped> {
    // A task of its own runs on the thread of the connections, which spares each write two wake-ups.
    let writer = tokio::spawn(async move {
        let mut window = Window::new();
        let result = pipeline::write_all(&client, mode, queue, &mut window, progress, stop).await;
        (result, window.written(), window.admitted())
    });
    let reader = pin!(reader);
    let (ended, reader) = match select(reader, writer).await {
        Either::Left((read, writer)) => (writer.await, Either::Left(ready(read))),
        Either::Right((ended, reader)) => (ended, Either::Right(reader)),
    };
    let (result, written, admitted) = joined(ended);
    let stopped = |cause| Stopped { cause, written, in_doubt: admitted - written };
    // After a failure nobody waits for the reader, which a silent pipe may hold for ever.
    result.map_err(stopped)?;
    reader.await.map_err(stopped)
}

fn joined<T>(result: Result<T, tokio::task::JoinError>) -> T {
    result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
