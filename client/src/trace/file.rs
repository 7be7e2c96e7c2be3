//! A trace's file, as users hold it.

use std::fmt;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use super::writer::Writer;
use super::{calls, record};

/// A file in which clients record their calls, for `disco check`. Give it to [`Builder::trace`](crate::Builder::trace).
///
/// Clones write to the same file; each process needs a file of its own. A thread does the writing, so recording
/// never blocks a call: what the disk cannot keep up with is dropped, and counted in the trace. The file is complete
/// after [`flush`](Self::flush), or once the trace and its clients have been dropped.
///
/// ```
/// # include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/one_server.rs"));
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let cluster = OneServer::start().await?;
/// # let address = &cluster.address;
/// # let path = cluster.dir.path().join("trace.jsonl");
/// use disco_client::{Client, Trace};
///
/// let trace = Trace::create(&path)?;
/// let client = Client::builder().endpoints([address]).trace(trace.clone()).connect().await?;
/// client.put("k", "v").await?;
///
/// trace.flush().await?;
/// assert!(std::fs::read_to_string(&path)?.contains(r#""op":"put""#));
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Trace {
    pub(super) writer: Arc<Writer>,
    pub(super) one_in: u64,
    pub(super) client_name: Option<Arc<str>>,
}

impl Trace {
    /// Records every call in a new file at `path`, replacing any that is there.
    pub fn create(path: impl AsRef<Path>) -> io::Result<Self> {
        let path = path.as_ref();
        let created = File::create(path).and_then(|mut file| Self::begin(&mut file).map(|()| file));
        let file = created.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot create the trace {}: {error}", path.display()))
        })?;
        Writer::start(file, Ok(())).map(Self::of)
    }

    /// For the Python package; not a stable API. Even an error in writing the first line waits for [`close`](Self::close).
    #[doc(hidden)]
    pub fn in_file(mut file: File) -> io::Result<Self> {
        let begun = Self::begin(&mut file);
        Writer::start(file, begun).map(Self::of)
    }

    /// For the Python package; not a stable API. Ends the file now, and counts the calls in flight as dropped.
    #[doc(hidden)]
    pub fn close(&self) -> io::Result<()> {
        self.writer.close()
    }

    /// A follower that sees this mark waits for the next, however long the writer stalls.
    fn begin(file: &mut File) -> io::Result<()> {
        file.write_all(format!("{}\n", record::mark(Self::now(), 1, false)).as_bytes())
    }

    fn of(writer: Writer) -> Self {
        Self { writer: Arc::new(writer), one_in: 1, client_name: None }
    }

    /// Records only one key in `one_in`, chosen by its hash. Give every client of a cluster the same number, so
    /// that they record the same keys. 0 and 1 mean all keys.
    #[must_use]
    pub fn sample(self, one_in: u64) -> Self {
        Self { one_in: one_in.max(1), ..self }
    }

    /// Returns once every call that has ended is in the file, or with the error that stopped the recording.
    pub async fn flush(&self) -> io::Result<()> {
        self.writer.flush().await
    }

    /// The clock of traces, in nanoseconds, for adding records of your own, such as faults.
    ///
    /// It is `CLOCK_MONOTONIC`: the same for all processes of one machine until it reboots, and never set back.
    pub fn now() -> u64 {
        calls::now()
    }

    /// For DISCO's own tools; not a stable API. The client that gets this has `name` in place of a random one.
    #[doc(hidden)]
    pub fn for_client(&self, name: &str) -> Self {
        Self { client_name: Some(name.into()), ..self.clone() }
    }

    pub(super) fn records(&self, key: &[u8]) -> bool {
        self.one_in == 1 || xxhash_rust::xxh3::xxh3_64(key).is_multiple_of(self.one_in)
    }
}

impl fmt::Debug for Trace {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Trace").field("one_in", &self.one_in).finish_non_exhaustive()
    }
}
