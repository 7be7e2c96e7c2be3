//! `disco check --follow`: is this history linearizable so far?

use std::io::{self, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use disco_checker::follow::{Event, Follower, Settings};
use disco_checker::{InputError, Verdict};

use crate::failure::Failure;
use crate::process::{StopSignals, runtime};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

/// When to end, besides at a signal or at the end of a pipe.
pub struct Ending {
    pub idle: Option<Duration>,
    pub timeout: Option<Duration>,
}

pub fn run(files: Vec<PathBuf>, settings: Settings, ending: Ending, json: bool) -> Result<(), Failure> {
    let mut output = Output { json, violated: false, printed: Ok(()) };
    let verdict = runtime()?.block_on(follow(Follower::new(files, settings), ending, &mut output));
    match (verdict, output.printed) {
        // Neither a closed pipe nor bad input after it may hide a violation.
        (Err(Failure::Refused(message)), _) if output.violated => Err(Failure::Negative(message)),
        (Err(failure), _) => Err(failure),
        (Ok(Verdict::Violation), _) => Err(Failure::Negative(String::new())),
        (Ok(Verdict::Linearizable), printed) => printed,
        _ => Err(Failure::Unavailable(String::new())),
    }
}

async fn follow(mut follower: Follower, ending: Ending, output: &mut Output) -> Result<Verdict, Failure> {
    let refused = |error: InputError| Failure::Refused(error.to_string());
    let mut signals = StopSignals::catch()?;
    let (began, mut active) = (Instant::now(), Instant::now());
    let complete = loop {
        let polled = follower.poll(began.elapsed()).map_err(refused)?;
        output.show(follower.events());
        if polled.active || polled.behind {
            active = Instant::now();
        } else if polled.ended || ending.idle.is_some_and(|idle| active.elapsed() >= idle) {
            break true;
        }
        if output.printed.is_err() || ending.timeout.is_some_and(|timeout| began.elapsed() >= timeout) {
            break false;
        }
        let pause = if polled.behind { Duration::ZERO } else { POLL_INTERVAL };
        if tokio::time::timeout(pause, signals.next()).await.is_ok() {
            break false;
        }
    };
    let (events, summary) = follower.finish(began.elapsed(), complete).map_err(refused)?;
    output.show(events);
    output.print(&if output.json { summary.to_json() } else { summary.to_string() });
    Ok(summary.verdict())
}

struct Output {
    json: bool,
    violated: bool,
    /// The first failure to print.
    printed: Result<(), Failure>,
}

impl Output {
    fn show(&mut self, events: Vec<Event>) {
        for event in events {
            match event {
                Event::Warning(warning) => drop(writeln!(io::stderr(), "disco: warning: {warning}")),
                Event::Violation { text, json } => {
                    self.violated = true;
                    self.print(&if self.json { json } else { format!("Violation. {text}\n") });
                }
            }
        }
    }

    fn print(&mut self, text: &str) {
        if self.printed.is_ok() {
            self.printed = writeln!(io::stdout(), "{text}").map_err(Failure::output);
        }
    }
}
