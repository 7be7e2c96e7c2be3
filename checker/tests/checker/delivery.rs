//! Delivers traces to a follower through real files, on a clock of the test's own.

use std::fs::OpenOptions;
use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use disco_checker::follow::{Event, Follower, Settings};
use fastrand::Rng;
use serde_json::{Value, json};
use tempfile::TempDir;

pub struct Watched {
    folder: TempDir,
    follower: Follower,
    now: Duration,
    pub alarms: Vec<Value>,
    pub warnings: Vec<String>,
}

impl Watched {
    pub fn new(settings: Settings) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let follower = Follower::new(vec![folder.path().into()], settings);
        Self { folder, follower, now: Duration::ZERO, alarms: Vec::new(), warnings: Vec::new() }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(format!("{name}.jsonl"))
    }

    pub fn append(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let mut file = OpenOptions::new().create(true).append(true).open(self.path(name)).unwrap();
        file.write_all(bytes.as_ref()).unwrap();
    }

    /// Lets `millis` pass, and reads all that there is.
    pub fn poll(&mut self, millis: u64) {
        self.now += Duration::from_millis(millis);
        while self.follower.poll(self.now).unwrap().behind {}
        for event in self.follower.events() {
            match event {
                Event::Violation { json, .. } => self.alarms.push(json.parse().unwrap()),
                Event::Warning(warning) => self.warnings.push(warning),
            }
        }
    }

    /// Polls once a second, and returns the alarms so far.
    pub fn wait(&mut self, seconds: u64) -> usize {
        (0..seconds).for_each(|_| self.poll(1_000));
        self.alarms.len()
    }

    pub fn finish(mut self, complete: bool) -> Value {
        self.poll(0);
        self.follower.finish(self.now, complete).unwrap().1.to_json().parse().unwrap()
    }
}

pub fn mark(time: i64, last: bool) -> String {
    format!("{}\n", json!({"op": "mark", "start": time, "last": last}))
}

/// How recorders behave.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Recorders {
    Marking,
    /// They make no marks, and keep to the lateness.
    Punctual,
    /// They mark. One stalls for longer than the follower waits, and one dies with records unwritten.
    Failing,
    /// They mark, and drop records, and say so.
    Dropping,
    /// They mark, and the first lines of their files are gone.
    Rotated,
}

/// Spreads the lines of `text` over three files, and writes them late, shuffled and cut at any byte, in `rounds`.
pub fn deliver(text: &str, recorders: Recorders, rounds: i64, seed: u64, settings: Settings) -> Value {
    let mut rng = Rng::with_seed(seed);
    let times = |line: &str| {
        let record: Value = line.parse().unwrap();
        let start = record["start"].as_i64().unwrap();
        (start, record["end"].as_i64().unwrap_or(start))
    };
    let lines: Vec<_> = text.lines().map(|line| (times(line), line)).collect();
    let first = lines.iter().map(|((start, _), _)| *start).min().unwrap();
    let span = (lines.iter().map(|((_, end), _)| *end).max().unwrap() - first) / rounds + 1;
    let round_of = |time: i64| (time - first) / span;
    let longest = lines.iter().map(|((start, end), _)| round_of(*end) - round_of(*start)).max().unwrap();
    // Each is (file, round, start, line).
    let mut waiting: Vec<_> = lines
        .iter()
        .map(|&((start, end), line)| (rng.usize(..3), round_of(end) + rng.i64(0..3), start, line))
        .collect();
    rng.shuffle(&mut waiting);

    let mut watched =
        Watched::new(Settings { lateness: Duration::from_secs(longest as u64 + 4), ..settings });
    let (mut unwritten, mut line_numbers) = ([(); 3].map(|()| Vec::new()), [0; 3]);
    let turn = rng.i64(0..rounds);
    for round in 0..rounds + 4 {
        for (file, bytes) in unwritten.iter_mut().enumerate() {
            let is_last = round == rounds + 3;
            let is_silent = match (recorders, file) {
                (Recorders::Failing, 0) => round > turn,
                (Recorders::Failing, 1) => round > turn / 2 && round < turn / 2 + 4,
                _ => false,
            };
            if is_silent {
                continue;
            }
            let mut text = String::new();
            for (_, _, start, line) in waiting.extract_if(.., |record| record.0 == file && record.1 <= round)
            {
                text += &match recorders == Recorders::Dropping && rng.u8(..16) == 0 {
                    true => json!({"op": "dropped", "count": 1, "start": start}).to_string() + "\n",
                    false => format!("{line}\n"),
                };
            }
            line_numbers[file] += text.lines().count() + 1;
            if recorders == Recorders::Rotated && round < turn {
                continue;
            }
            if recorders != Recorders::Punctual {
                let open = waiting.iter().filter(|record| record.0 == file).map(|record| record.2);
                let start = open.fold(first + (round + 1) * span, i64::min);
                text += &format!(
                    "{}\n",
                    json!({"op": "mark", "start": start, "line": line_numbers[file], "last": is_last})
                );
            }
            let held_over = bytes.len();
            bytes.extend(text.bytes());
            let count = if is_last || round == 0 || rng.bool() {
                bytes.len()
            } else {
                rng.usize(held_over..=bytes.len())
            };
            watched.append(&file.to_string(), bytes.drain(..count).collect::<Vec<_>>());
        }
        watched.poll(if recorders == Recorders::Failing { 20_000 } else { 1_000 });
    }
    watched.finish(true)
}
