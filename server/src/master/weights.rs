//! Chooses shards to swap, so that no server has far more calls or bytes than the others. A swap keeps counts even.

/// Calls a second, and bytes.
pub type Weight = [f64; 2];

/// A server is overloaded when it has this much more than the mean, as a share of the mean.
const TOLERANCE: f64 = 0.25;
/// A swap must take this much off the overloaded server, or with many shards as much as an average one.
const CLEAR_GAIN: f64 = 0.05;
/// Of two swaps that help about alike, the one that copies less is chosen.
const COST_OF_BYTES: f64 = 0.05;
/// Even a full disk takes a shard of this share of the one that it gives away, or it could never be relieved.
const FAR_SMALLER: f64 = 0.05;
const MAX_SWAPS: usize = 8;

pub struct Limits {
    /// A smaller excess is never worth a move.
    pub negligible: Weight,
    /// By shard.
    pub may_move: Vec<bool>,
    /// By server: the bytes that its disk can take in. It keeps those that it gives away for a while.
    pub room: Vec<f64>,
}

/// Returns pairs of shards that should trade homes, none of them twice.
///
/// Every swap lowers the greater excess of its two servers in one kind, and overloads neither further in the other. So a
/// steady load cannot bring an earlier placement back.
pub fn swaps(homes: &[usize], weights: &[Weight], limits: Limits) -> Vec<(usize, usize)> {
    let Limits { negligible, mut may_move, mut room } = limits;
    let bytes = |shard: usize| weights[shard][1];
    let servers = homes.iter().max().map_or(0, |last| last + 1);
    let mean = |kind: usize| weights.iter().map(|weight| weight[kind]).sum::<f64>() / servers as f64;
    let units = [0, 1].map(|kind| mean(kind).max(negligible[kind] / TOLERANCE));
    let weights: Vec<Weight> = weights.iter().map(|it| [0, 1].map(|kind| it[kind] / units[kind])).collect();
    let mut excesses = vec![[0, 1].map(|kind| -mean(kind) / units[kind]); servers];
    for (&home, weight) in homes.iter().zip(&weights) {
        excesses[home] = traded(excesses[home], [0.0; 2], *weight);
    }
    let gain = CLEAR_GAIN.min(servers as f64 / homes.len() as f64);

    let mut swaps = Vec::new();
    while swaps.len() < MAX_SWAPS {
        let after = |a: usize, b: usize| {
            [
                traded(excesses[homes[a]], weights[a], weights[b]),
                traded(excesses[homes[b]], weights[b], weights[a]),
            ]
        };
        let fits =
            |taken: usize, given: usize| bytes(taken) <= room[homes[given]].max(bytes(given) * FAR_SMALLER);
        let best_for = |(server, kind): (usize, usize)| {
            let (own, others): (Vec<_>, Vec<_>) =
                (0..homes.len()).filter(|&shard| may_move[shard]).partition(|&shard| homes[shard] == server);
            let cost = |(a, b): (usize, usize)| {
                let (left, other) = (after(a, b), 1 - kind);
                let excess = left[0][kind].max(left[1][kind]);
                let is_harmless =
                    |it: &Weight, shard: usize| it[other] <= excesses[homes[shard]][other].max(TOLERANCE);
                let helps = excess <= excesses[server][kind] - gain
                    && is_harmless(&left[0], a)
                    && is_harmless(&left[1], b)
                    && fits(a, b)
                    && fits(b, a);
                helps.then_some((excess + COST_OF_BYTES * (weights[a][1] + weights[b][1]), a, b))
            };
            let pairs = own.iter().flat_map(|&a| others.iter().map(move |&b| (a, b)));
            pairs.filter_map(cost).min_by(|x, y| x.0.total_cmp(&y.0))
        };
        let excess = |&(server, kind): &(usize, usize)| excesses[server][kind];
        let mut overloaded: Vec<_> = (0..servers).flat_map(|it| [(it, 0), (it, 1)]).collect();
        overloaded.retain(|it| excess(it) > TOLERANCE);
        overloaded.sort_by(|x, y| excess(y).total_cmp(&excess(x)));
        let Some((_, a, b)) = overloaded.into_iter().find_map(best_for) else { break };
        [excesses[homes[a]], excesses[homes[b]]] = after(a, b);
        (may_move[a], may_move[b]) = (false, false);
        room[homes[a]] -= bytes(b);
        room[homes[b]] -= bytes(a);
        swaps.push((a, b));
    }
    swaps
}

fn traded(sum: Weight, given: Weight, taken: Weight) -> Weight {
    [0, 1].map(|kind| sum[kind] - given[kind] + taken[kind])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unlimited(shards: usize) -> Limits {
        Limits { negligible: NEGLIGIBLE, may_move: vec![true; shards], room: vec![f64::MAX; shards] }
    }

    const NEGLIGIBLE: Weight = [1e3, 1e9];

    /// Swaps until there is nothing left to do, and returns each server's weight and the number of swaps.
    fn settle(weights: &[Weight], servers: usize) -> (Vec<Weight>, usize) {
        let mut homes = Vec::from_iter((0..weights.len()).map(|shard| shard % servers));
        let mut seen = Vec::new();
        let mut count = 0;
        loop {
            assert!(!seen.contains(&homes), "a placement came back");
            seen.push(homes.clone());
            let round = swaps(&homes, weights, unlimited(homes.len()));
            if round.is_empty() {
                let mut sums = vec![[0.0; 2]; servers];
                homes.iter().zip(weights).for_each(|(&at, it)| sums[at] = traded(sums[at], [0.0; 2], *it));
                return (sums, count);
            }
            count += round.len();
            round.into_iter().for_each(|(a, b)| homes.swap(a, b));
        }
    }

    /// Of 64 shards, this many of the first server's have `weight`.
    fn on_one_server(count: usize, weight: Weight) -> Vec<Weight> {
        (0..64).map(|shard| if shard % 3 == 0 && shard / 3 < count { weight } else { [0.0; 2] }).collect()
    }

    #[test]
    fn eight_hot_or_large_shards_are_spread_with_the_fewest_swaps() {
        for (kind, weight) in [[1e4, 0.0], [0.0, 5e9]].into_iter().enumerate() {
            let (sums, count) = settle(&on_one_server(8, weight), 3);
            assert!(sums.iter().all(|sum| sum[kind] <= 3.0 * weight[kind]), "{sums:?}");
            assert_eq!(count, 5);
        }
    }

    #[test]
    fn nothing_moves_for_a_small_excess_or_one_that_would_only_go_elsewhere() {
        assert_eq!(settle(&on_one_server(8, [100.0, 1e8]), 3).1, 0);
        assert_eq!(settle(&on_one_server(1, [1e6, 1e11]), 3).1, 0);
        let homes = Vec::from_iter((0..64).map(|shard| shard % 3));
        let may_move = (0..64).map(|shard| shard % 3 != 0 || shard >= 24).collect();
        assert_eq!(swaps(&homes, &on_one_server(8, [1e4, 0.0]), Limits { may_move, ..unlimited(64) }), []);
    }

    #[test]
    fn no_server_gets_more_than_its_disk_can_take() {
        let homes = Vec::from_iter((0..64).map(|shard| shard % 3));
        let limits = Limits { room: vec![0.0, 4e9, 11e9], ..unlimited(64) };
        let weights = Vec::from_iter(on_one_server(8, [0.0, 5e9]).iter().map(|it| [0.0, it[1] + 1e6]));
        let swaps = swaps(&homes, &weights, limits);
        assert_eq!(Vec::from_iter(swaps.iter().map(|&(_, other)| homes[other])), [2, 2]);
    }

    #[test]
    fn load_is_spread_beside_a_shard_that_is_too_large_to_balance_and_in_small_steps() {
        for hot in [8, 20] {
            let mut weights = on_one_server(hot, [1e4, 0.0]);
            weights[63] = [0.0, 1e11];
            let mean = 1e4 * hot as f64 / 3.0;
            assert!(settle(&weights, 3).0.iter().all(|sum| sum[0] <= mean * (1.0 + TOLERANCE)));
        }
    }

    #[test]
    fn any_steady_load_comes_to_rest_and_is_no_worse() {
        for seed in 0..200 {
            println!("seed {seed}");
            let mut rng = fastrand::Rng::with_seed(seed);
            let (servers, shards) = (rng.usize(2..8), rng.usize(8..80));
            let weights =
                Vec::from_iter((0..shards).map(|_| [1e5, 1e11].map(|most| most * rng.f64().powi(8))));
            let strain = |sums: &[Weight]| {
                let of = |kind: usize| {
                    let mean = sums.iter().map(|sum| sum[kind]).sum::<f64>() / servers as f64;
                    let most = sums.iter().map(|sum| sum[kind]).fold(0.0, f64::max);
                    (most - mean) / mean.max(NEGLIGIBLE[kind] / TOLERANCE)
                };
                of(0).max(of(1))
            };
            let mut before = vec![[0.0; 2]; servers];
            (0..shards)
                .for_each(|it| before[it % servers] = traded(before[it % servers], [0.0; 2], weights[it]));
            assert!(strain(&settle(&weights, servers).0) <= strain(&before) + 1e-9);
        }
    }
}
