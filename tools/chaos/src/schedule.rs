//! When each fault comes. It follows from the seed, the duration and the kinds alone.

use std::time::Duration;

use fastrand::Rng;

use super::Kind;

const FIRST_FAULT: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub at: Duration,
    pub kind: Kind,
    /// It may overlap later steps, and ends with the run at the latest.
    pub lasts: Duration,
    /// Chooses the victim and the details.
    pub seed: u64,
}

/// Shuffles the kinds in rounds, so that none comes twice before all have come once.
pub fn plan(seed: u64, duration: Duration, kinds: &[Kind]) -> Vec<Step> {
    let mut rng = Rng::with_seed(seed);
    let (mut steps, mut round, mut at) = (Vec::new(), Vec::new(), FIRST_FAULT);
    while at < duration {
        if round.is_empty() {
            round = kinds.to_vec();
            round.sort();
            round.dedup();
            rng.shuffle(&mut round);
        }
        let Some(kind) = round.pop() else { break };
        let lasts = length(kind, &mut rng).min(duration - at);
        steps.push(Step { at, kind, lasts, seed: rng.u64(..) });
        // Some faults come right after another, and meet the recovery from it.
        at += Duration::from_millis(if rng.u8(..4) == 0 { rng.u64(50..800) } else { rng.u64(1500..2800) });
    }
    steps
}

/// On both sides of the times at which the cluster acts: a lease, a stalled disk's eviction, ZooKeeper's election.
fn length(kind: Kind, rng: &mut Rng) -> Duration {
    Duration::from_millis(match (kind, rng.u8(..4)) {
        (Kind::ZooKeeperFreeze, 0) => rng.u64(11_000..14_000),
        (Kind::HungDisk, 0 | 1) => rng.u64(5_500..8_000),
        (Kind::S3Outage, 0) => rng.u64(5_500..8_000),
        // Long enough for a log to be trimmed meanwhile, and for other faults to cause a takeover.
        (Kind::S3LateWrites | Kind::S3Listings, _) => rng.u64(4_000..15_000),
        (_, 0) => rng.u64(100..1_400),
        _ => rng.u64(1_400..4_000),
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_seed_fixes_the_schedule_and_every_kind_gets_its_turn() {
        let reversed: Vec<_> = Kind::ALL.iter().rev().copied().collect();
        let run = Duration::from_secs(80);
        for seed in 0..500 {
            let steps = plan(seed, run, Kind::ALL);
            assert_eq!(steps, plan(seed, run, &reversed));
            assert_ne!(steps, plan(seed + 1, run, Kind::ALL));
            assert!(steps.iter().all(|step| step.at + step.lasts <= run), "seed {seed}");
            assert_eq!(steps.iter().map(|step| step.kind).collect::<BTreeSet<_>>().len(), Kind::ALL.len());
            assert!(plan(seed, Duration::from_secs(10), Kind::ALL).len() >= 4, "seed {seed}");
        }
        assert_eq!(plan(1, run, &[]), []);
    }
}
