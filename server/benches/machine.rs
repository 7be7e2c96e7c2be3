//! The shard machine, with puts of 116 B to distinct keys: `cargo bench -p disco-server --bench machine`.

#[path = "../../storage/benches/timing/mod.rs"]
mod timing;

use std::hint::black_box;
use std::time::Duration;

use disco_proto::ids::{Epoch, Version};
use disco_server::machine::{Action, Command, Machine, Verdict};
use disco_storage::history::Timeline;
use disco_storage::keys;
use disco_storage::log::{Entry, Request, Write};
use disco_storage::requests::SavedRequests;

use self::timing::{table, time};

const PUTS: usize = 20_000;
/// So many are pending before a sync makes them durable.
const GROUP: u64 = 16;

fn main() {
    table("Puts", ["decide, append and apply", "replay"], PUTS, |puts| [live(puts), replay(puts)]);
}

fn new_machine() -> Machine {
    Machine::new(Version::start_of(Epoch(1)), &SavedRequests::default(), &Timeline::default())
}

fn commands(count: usize) -> Vec<Command> {
    let put = |sequence: u64| Command {
        request: Some(Request {
            sequence,
            lowest_unfinished: sequence - sequence % GROUP,
            ..Request::default()
        }),
        conditions: Vec::new(),
        action: Action::Write(vec![Write {
            key: keys::stored(1, format!("{sequence:016}").as_bytes()),
            value: Some(vec![b'v'; 100].into()),
        }]),
    };
    (0..count as u64).map(put).collect()
}

/// Shows `log` each entry.
fn run(commands: Vec<Command>, mut log: impl FnMut(Version, &Entry)) {
    let mut machine = new_machine();
    for (count, command) in (1..).zip(commands) {
        let Verdict::Log(version, entry) = machine.decide(command, 0, 1, |_| None) else {
            panic!("a new put was not logged")
        };
        log(version, &entry);
        machine.append(version, entry);
        if count % GROUP == 0 {
            (0..GROUP).for_each(|_| drop(black_box(machine.apply())));
        }
    }
}

fn live(puts: usize) -> Duration {
    let commands = commands(puts);
    time(|| run(commands, |_, _| {}))
}

fn replay(puts: usize) -> Duration {
    let (mut machine, mut log) = (new_machine(), Vec::new());
    run(commands(puts), |version, entry| log.push((version, entry.clone())));
    time(|| {
        for (version, entry) in log {
            machine.append(version, entry);
            black_box(machine.apply());
        }
    })
}
