//! Real servers on a simulated clock, coordinator, mount and network. `docs/internals/testing.md` is the manual.

mod clients;
mod nemesis;
mod oracle;
mod scenario;
mod shape;
mod sweep;
mod trace;
mod world;

use std::collections::BTreeSet;

use disco_server::Point;

use crate::sweep::Sweep;

/// The sweep must have met each of these, or it proves less than it seems to.
const MUST_HAPPEN: &[&str] = &[
    "reads checked",
    "ranges checked",
    "ranges of several chunks",
    "ranges in reverse",
    "counts checked",
    "keys peeked",
    "adds acknowledged",
    "adds refused",
    "pieces of ranges deleted",
    "pieces that go on",
    "keys expired",
    "renewals acknowledged",
    "times stamped",
    "locks taken",
    "turns at the lock",
    "events checked",
    "marks checked",
    "snapshots of watches checked",
    "watches resumed",
    "watches reset",
    "transactions across shards",
    "transactions on one shard",
    "transactions that failed elsewhere",
    "read-only transactions checked",
    "twins of prepares released",
    "commits taken over",
    "intents taken over",
    "reads behind a commit",
    "revisions read",
    "past revisions read",
    "revision events checked",
    "progress of streams checked",
    "watches of compacted revisions",
    "revisions compacted by age",
    "leases expired with keys",
    "commands repeated",
    "backups checked",
    "backups with a commit to finish",
    "upgrades",
    "requests forgotten",
    "writes acknowledged",
    "conditions failed",
    "repeats answered",
    "buffered writes lost",
    "unsynced writes adopted",
    "unsynced writes dropped",
    "evictions by companions",
    "evictions by successors",
    "checkpoints without a flush",
    "torn writes",
    "groups out of order",
    "uploads landed late",
    "trimmed groups brought back",
    "copies of segments read",
    "syncs over quota",
    "files refused",
    "namespaces dropped",
];

#[test]
fn every_seed_keeps_the_invariants_and_heals() {
    let sweep = Sweep::from_environment();
    let tally = sweep.run();
    if sweep.is_ordinary() {
        let expected = Point::ALL.iter().map(|point| point.name()).chain(MUST_HAPPEN.iter().copied());
        let missed: Vec<_> = expected.filter(|event| !tally.contains_key(event)).collect();
        assert!(missed.is_empty(), "no seed met {missed:?}");
    }
}

#[test]
fn the_same_seed_gives_the_same_run() {
    let mut digests = BTreeSet::new();
    for seed in sweep::seeds_or(0..12) {
        let digest = move || scenario::run(seed, None, false).digest;
        let (elsewhere, here) = (std::thread::spawn(digest), digest());
        assert_eq!(here, elsewhere.join().unwrap(), "seed {seed} gave two runs; compare them with SIM_TRACE");
        assert!(digests.insert(here), "seed {seed} gave the run of another");
    }
}
