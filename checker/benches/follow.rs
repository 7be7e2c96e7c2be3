//! Follows a long trace through a pipe, and prints the process's memory as it goes:
//! `cargo bench -p disco-checker --bench follow [-- MILLIONS [FILTER]]`. The default is 50M operations.

#[path = "../tests/checker/simulation.rs"]
mod simulation;

use std::error::Error;
use std::io::{self, BufWriter, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use disco_checker::follow::{Follower, Settings};
use simulation::Workload;

/// Lines between marks, and how far a mark stays behind: further than any simulated call lasts.
const MARK_LINES: u64 = 10_000;
const MARK_LAG_NANOS: u64 = 10_000_000;

fn workloads(operations: u64) -> [(&'static str, Workload); 4] {
    let unique = Workload {
        seed: 1,
        operations,
        keys: 1_000,
        clients: 64,
        kinds: 1,
        versions: false,
        unknown: 0,
        stale_reads: 0,
    };
    [
        ("unique values, 1,000 keys", unique),
        ("unique values, one key", Workload { keys: 1, ..unique }),
        ("unique values, ever new keys", Workload { keys: 1 << 40, ..unique }),
        (
            "all operations and unknown writes, 1,000 keys",
            Workload { kinds: 5, versions: true, unknown: 1, ..unique },
        ),
    ]
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).filter(|argument| argument != "--bench").collect();
    if arguments.first().is_some_and(|first| first == "--follow") {
        return follow(arguments[1].parse()?);
    }
    let operations = (arguments.first().map_or(Ok(50.0), |millions| millions.parse::<f64>())? * 1e6) as u64;
    for (name, workload) in workloads(operations) {
        if arguments.iter().skip(1).all(|filter| name.contains(filter)) {
            println!("{name}");
            let mut command = Command::new(std::env::current_exe()?);
            let mut child =
                command.args(["--follow", &operations.to_string()]).stdin(Stdio::piped()).spawn()?;
            let out = BufWriter::new(child.stdin.take().ok_or("no pipe")?);
            simulation::write(workload, Marking { out, line: Vec::new(), lines: 0 })?;
            child.wait()?;
        }
    }
    Ok(())
}

fn follow(operations: u64) -> Result<(), Box<dyn Error>> {
    let (mut follower, began) = (Follower::new(vec!["-".into()], Settings::default()), Instant::now());
    let mut tenths = 0;
    print!("  MiB at each tenth:");
    loop {
        let polled = follower.poll(began.elapsed())?;
        follower.events();
        while follower.operations() * 10 >= (tenths + 1) * operations {
            tenths += 1;
            print!(" {}", memory_stats::memory_stats().map_or(0, |stats| stats.physical_mem >> 20));
            io::stdout().flush()?;
        }
        if polled.ended {
            break;
        } else if !polled.active {
            std::thread::sleep(Duration::from_millis(10));
        }
    }
    let (_, summary) = follower.finish(began.elapsed(), true)?;
    println!("\n  {:.1} s, {summary}", began.elapsed().as_secs_f64());
    Ok(())
}

/// Adds marks to the simulated trace.
struct Marking<W> {
    out: W,
    line: Vec<u8>,
    lines: u64,
}

impl<W: Write> Write for Marking<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.line.extend(bytes);
        if self.line.ends_with(b"\n") {
            self.out.write_all(&self.line)?;
            self.lines += 1;
            if self.lines.is_multiple_of(MARK_LINES) {
                let record: serde_json::Value = serde_json::from_slice(&self.line)?;
                let start = record["start"].as_u64().unwrap_or(0).saturating_sub(MARK_LAG_NANOS);
                writeln!(self.out, r#"{{"op":"mark","start":{start}}}"#)?;
            }
            self.line.clear();
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        writeln!(self.out, r#"{{"op":"mark","start":0,"last":true}}"#)?;
        self.out.flush()
    }
}
