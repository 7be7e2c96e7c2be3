//! What happened in one run: a digest of every event, counts, and the first violation.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::{self, Write};
use std::sync::Once;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub type Tally = BTreeMap<&'static str, u64>;

thread_local! {
    /// A server survives a panic of one of its tasks, but a run must not.
    static PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
}

pub struct Trace {
    started: Instant,
    printed: bool,
    notes: Mutex<Notes>,
    violated: Notify,
}

#[derive(Default)]
struct Notes {
    line: String,
    run: Run,
}

#[derive(Default)]
pub struct Run {
    pub digest: u64,
    pub tally: Tally,
    pub violation: Option<String>,
}

impl Trace {
    pub fn new(printed: bool) -> Self {
        static HOOK: Once = Once::new();
        HOOK.call_once(|| {
            let print = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                PANIC.with_borrow_mut(|first| _ = first.get_or_insert(panic.to_string()));
                print(panic);
            }));
        });
        PANIC.set(None);
        Self { started: Instant::now(), printed, notes: Mutex::default(), violated: Notify::new() }
    }

    pub fn event(&self, event: fmt::Arguments) {
        let Notes { line, run } = &mut *self.notes.lock();
        line.clear();
        write!(line, "{:>6} {event}", self.started.elapsed().as_millis()).unwrap();
        run.digest = xxh3_64_with_seed(line.as_bytes(), run.digest);
        if self.printed && run.violation.is_none() {
            println!("{line}");
        }
    }

    pub fn count(&self, event: &'static str, times: usize) {
        if times > 0 {
            *self.notes.lock().run.tally.entry(event).or_default() += times as u64;
        }
    }

    /// Ends the run if a check failed.
    pub fn require(&self, check: Result<(), String>) {
        if let Err(violation) = check {
            let at = self.started.elapsed().as_millis();
            self.notes.lock().run.violation.get_or_insert(format!("{violation} (at {at} ms)"));
            self.violated.notify_one();
        }
    }

    pub async fn violated(&self) {
        self.violated.notified().await;
    }

    pub fn finish(&self) -> Run {
        self.count("simulated seconds", self.started.elapsed().as_secs() as usize);
        let run = std::mem::take(&mut self.notes.lock().run);
        Run { violation: PANIC.take().or(run.violation), ..run }
    }
}
