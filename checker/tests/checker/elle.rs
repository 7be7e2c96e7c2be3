//! Writes the Jepsen history of a correct store with transactions, for tests and benchmarks.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::io::{self, Write};

use fastrand::Rng;
use itertools::Itertools;

/// As in Jepsen's tests, a few keys are in use at a time, and each is given up after so many writes.
const KEYS: usize = 10;
const WRITES_PER_KEY: u64 = 32;

#[derive(Clone, Copy, Debug)]
pub struct Elle {
    pub txns: u64,
    pub clients: u64,
    /// List-append, or else rw-register.
    pub lists: bool,
}

#[derive(Default)]
struct Client {
    /// Each part's key, and what it writes.
    parts: Vec<(usize, Option<u64>)>,
    /// The event that ends it, once it has taken effect.
    completion: Option<String>,
}

/// Each transaction has 1 to 4 parts. One in a hundred fails, and as many have no known outcome.
pub fn write(Elle { txns, clients, lists }: Elle, mut out: impl Write) -> io::Result<()> {
    let (mut rng, mut left) = (Rng::with_seed(txns), txns);
    let mut queue: BinaryHeap<_> = (0..clients).map(|process| Reverse((0, process))).collect();
    let mut clients: Vec<Client> = (0..clients).map(|_| Client::default()).collect();
    let (mut in_use, mut values) = ((0..KEYS).map(|key| (key, 0)).collect_vec(), vec![String::new(); KEYS]);
    let shown = |key: usize, write: Option<u64>, read: &str| match write {
        Some(value) => format!("[{} {key} {value}]", if lists { ":append" } else { ":w" }),
        None if read.is_empty() => format!("[:r {key} nil]"),
        None if lists => format!("[:r {key} [{}]]", read.trim_start()),
        None => format!("[:r {key}{read}]"),
    };
    while let Some(Reverse((now, process))) = queue.pop() {
        let client = &mut clients[process as usize];
        let event = |kind, parts| {
            format!("{{:type :{kind}, :f :txn, :value [{parts}], :time {now}, :process {process}}}")
        };
        if let Some(completion) = client.completion.take() {
            writeln!(out, "{completion}")?;
            client.parts.clear();
        } else if !client.parts.is_empty() {
            let kind = ["fail", "info"].get(rng.usize(..100)).copied().unwrap_or("ok");
            let applies = kind == "ok" || kind == "info" && rng.bool();
            let run = |&(key, write): &(usize, Option<u64>)| {
                if let Some(value) = write.filter(|_| applies) {
                    values[key] = format!("{} {value}", if lists { &values[key] } else { "" });
                }
                shown(key, write, if kind == "ok" { &values[key] } else { "" })
            };
            client.completion = Some(event(kind, client.parts.iter().map(run).join(" ")));
        } else if left > 0 {
            left -= 1;
            for _ in 0..rng.u8(1..=4) {
                let (key, writes) = &mut in_use[rng.usize(..KEYS)];
                if *writes == WRITES_PER_KEY {
                    (*key, *writes) = (values.len(), 0);
                    values.push(String::new());
                }
                let is_write = rng.bool();
                *writes += u64::from(is_write);
                client.parts.push((*key, is_write.then_some(*writes)));
            }
            writeln!(
                out,
                "{}",
                event("invoke", client.parts.iter().map(|&(key, write)| shown(key, write, "")).join(" "))
            )?;
        } else {
            continue;
        }
        queue.push(Reverse((now + rng.u64(1..1_000_000) * if rng.u8(..100) == 0 { 20 } else { 1 }, process)));
    }
    out.flush()
}
