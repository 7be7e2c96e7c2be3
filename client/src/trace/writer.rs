//! The bounded queue of records, and the thread that writes them.

use std::io::{self, BufWriter, Write};
use std::mem;
use std::sync::Arc;
use std::thread::{self, JoinHandle, Thread};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, MutexGuard};
use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::calls::Calls;
use super::record::{self, Record};

/// The most that waits for the writer, besides what it is writing.
const MAX_QUEUE_BYTES: usize = 64 << 20;
/// The writer looks for records by itself, which saves each call from waking it.
const WRITE_INTERVAL: Duration = Duration::from_millis(20);
/// A follower judges nothing past the last mark, so an idle trace gets them too.
const MARK_INTERVAL: Duration = Duration::from_millis(500);

pub(super) struct Writer {
    shared: Arc<Shared>,
    /// Woken directly. A thread that waits on a `Condvar` is in a global table, which a forked child would inherit.
    thread: Thread,
    ending: Mutex<Option<JoinHandle<io::Result<()>>>>,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    calls: Mutex<Calls>,
}

#[derive(Default)]
struct Queue {
    records: Vec<Record>,
    bytes: usize,
    dropped: Option<Dropped>,
    flushes: Vec<oneshot::Sender<io::Result<()>>>,
    closed: bool,
}

/// Stands for the records that there was no room for.
struct Dropped {
    count: u64,
    writes: u64,
    /// The earliest.
    start: u64,
}

impl Queue {
    fn count_dropped(&mut self, count: u64, writes: u64, start: u64) {
        let dropped = self.dropped.get_or_insert(Dropped { count: 0, writes: 0, start });
        dropped.count += count;
        dropped.writes += writes;
        dropped.start = dropped.start.min(start);
    }
}

impl Writer {
    /// `file` holds one line, its first mark, if `begun` is no error.
    pub fn start(file: impl Write + Send + 'static, begun: io::Result<()>) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let for_thread = shared.clone();
        let ending = thread::Builder::new()
            .name("disco-trace".to_owned())
            .spawn(move || run(&for_thread, file, begun))?;
        Ok(Self { shared, thread: ending.thread().clone(), ending: Mutex::new(Some(ending)) })
    }

    pub fn calls(&self) -> MutexGuard<'_, Calls> {
        self.shared.calls.lock()
    }

    pub fn push(&self, record: Record) {
        let bytes = record.footprint();
        let mut queue = self.shared.queue.lock();
        if !queue.closed && queue.bytes + bytes <= MAX_QUEUE_BYTES {
            queue.bytes += bytes;
            queue.records.push(record);
        } else {
            queue.count_dropped(1, record.may_have_written().into(), record.start);
        }
    }

    pub async fn flush(&self) -> io::Result<()> {
        let (sender, flushed) = oneshot::channel();
        match &mut *self.shared.queue.lock() {
            Queue { closed: true, .. } => return Err(io::Error::other("the trace is closed")),
            queue => queue.flushes.push(sender),
        }
        self.thread.unpark();
        flushed.await.map_err(io::Error::other)?
    }

    /// Waits for the last line. Only the first call gets the error that stopped the recording.
    pub fn close(&self) -> io::Result<()> {
        self.shared.queue.lock().closed = true;
        self.thread.unpark();
        self.ending.lock().take().and_then(|ending| ending.join().ok()).unwrap_or(Ok(()))
    }
}

impl Drop for Writer {
    fn drop(&mut self) {
        // Waits, as a buffered file does, so that a program that simply ends leaves a whole trace.
        let _ = self.close();
    }
}

/// Nothing is written after an error, which may have left half a line.
fn run(shared: &Shared, file: impl Write, mut result: io::Result<()>) -> io::Result<()> {
    let mut file = BufWriter::with_capacity(256 << 10, file);
    let (mut lines, mut marked) = (1, Instant::now());
    loop {
        thread::park_timeout(WRITE_INTERVAL);
        let (mut queue, mut calls) = (shared.queue.lock(), shared.calls.lock());
        let complete_before = calls.tick();
        if let (true, (count @ 1.., writes)) = (queue.closed, calls.in_flight()) {
            queue.count_dropped(count, writes, complete_before);
        }
        drop(calls);
        let emptied = Queue { closed: queue.closed, ..Queue::default() };
        let Queue { records, dropped, flushes, closed, .. } = mem::replace(&mut *queue, emptied);
        drop(queue);
        lines += records.len() as u64 + u64::from(dropped.is_some());
        let mark = (closed || marked.elapsed() >= MARK_INTERVAL).then(|| {
            (lines, marked) = (lines + 1, Instant::now());
            record::mark(complete_before, lines, closed)
        });
        let dropped = dropped.map(|Dropped { count, writes, start }| {
            json!({"op": "dropped", "count": count, "writes": writes, "start": start})
        });
        let records = records.into_iter().map(|record| record.to_json());
        result = result.and_then(|()| write(&mut file, dropped.into_iter().chain(records).chain(mark)));
        for flush in flushes {
            let explain =
                |error: &io::Error| io::Error::new(error.kind(), format!("cannot write the trace: {error}"));
            let _ = flush.send(result.as_ref().copied().map_err(explain));
        }
        if closed {
            return result;
        }
    }
}

fn write(file: &mut impl Write, lines: impl Iterator<Item = Value>) -> io::Result<()> {
    for line in lines {
        serde_json::to_writer(&mut *file, &line)?;
        file.write_all(b"\n")?;
    }
    file.flush()
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};

    use super::*;
    use crate::Batch;
    use crate::trace::record::{Operation, Status};

    fn put(start: u64, value_bytes: usize) -> Record {
        let operation = Operation::Write(Batch::new().put("k", vec![b'v'; value_bytes]), Vec::new());
        let (client, namespace) = ("c".into(), "default".into());
        Record { client, namespace, start, end: start, status: Status::Ok, version: None, operation }
    }

    #[test]
    fn a_stalled_file_blocks_nobody_and_every_dropped_record_is_counted() {
        let (output, stalled) = io::pipe().unwrap();
        let writer = Writer::start(stalled, Ok(())).unwrap();
        // The thread is stuck on this line until the pipe is read.
        writer.push(put(0, 1 << 20));
        let mut output = BufReader::new(output);
        output.fill_buf().unwrap();
        writer.shared.queue.lock().bytes = MAX_QUEUE_BYTES - 3 * put(0, 1).footprint();
        (1..=10).for_each(|start| writer.push(put(start, 1)));
        let reader = thread::spawn(|| output.lines().map(|line| line.unwrap().parse().unwrap()).collect());
        drop(writer);
        let mut lines: Vec<Value> = reader.join().unwrap();
        let last = lines.last().unwrap();
        assert!(last["last"] == true && last["line"] == lines.len() + 1, "{last}");
        lines.retain(|line| line["op"] != "mark");
        assert_eq!(lines.len(), 5);
        assert_eq!(lines[1], serde_json::json!({"op": "dropped", "count": 7, "writes": 7, "start": 4}));
    }

    #[tokio::test]
    async fn a_flush_reports_an_error_in_writing() {
        let writer = Writer::start(io::Cursor::new([0; 8]), Ok(())).unwrap();
        writer.push(put(0, 1));
        assert!(writer.flush().await.unwrap_err().to_string().contains("cannot write the trace"));
    }
}
