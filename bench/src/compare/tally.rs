//! Callers that make any call over and over, and the times of their answers.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use futures::future::try_join_all;

use super::Result;
use super::results::{Figures, figures, percentiles};
use super::turns::RATE;

/// Each caller repeats `call` with its own number until `script` is over. No call is abandoned.
pub async fn repeating<T>(
    callers: u64,
    call: impl AsyncFn(u64) -> Result<()>,
    script: impl Future<Output = Result<T>>,
) -> Result<T> {
    let is_over = Cell::new(false);
    let caller = async |number| {
        while !is_over.get() {
            call(number).await?;
        }
        Ok(())
    };
    // The callers share a task, whose budget would have most of them polled in vain.
    let callers = tokio::task::unconstrained(try_join_all((0..callers).map(caller)));
    Ok(tokio::try_join!(callers, async { script.await.inspect(|_| is_over.set(true)) })?.1)
}

#[derive(Default)]
pub struct Tally(RefCell<Period>);

struct Period {
    start: Instant,
    last_answer: Instant,
    longest_gap: Duration,
    latencies_ms: Vec<f64>,
}

impl Default for Period {
    fn default() -> Self {
        let start = Instant::now();
        Self { start, last_answer: start, longest_gap: Duration::ZERO, latencies_ms: Vec::new() }
    }
}

impl Tally {
    pub async fn time<T>(&self, call: impl Future<Output = Result<T>>) -> Result<T> {
        let called = Instant::now();
        let answer = call.await?;
        let (now, mut period) = (Instant::now(), self.0.borrow_mut());
        period.longest_gap = period.longest_gap.max(now - period.last_answer);
        period.last_answer = now;
        period.latencies_ms.push((now - called).as_secs_f64() * 1e3);
        Ok(answer)
    }

    /// Of the time since the last `take`. `gap_ms` is the longest time with no answer.
    pub fn take(&self) -> Figures {
        let Period { start, last_answer, longest_gap, latencies_ms } = self.0.take();
        let (calls, seconds) = (latencies_ms.len() as f64, start.elapsed().as_secs_f64());
        let gap_ms = longest_gap.max(last_answer.elapsed()).as_secs_f64() * 1e3;
        let mut all =
            figures([(RATE, calls / seconds), ("calls", calls), ("seconds", seconds), ("gap_ms", gap_ms)]);
        all.extend(percentiles(latencies_ms, "ms"));
        all
    }
}
