//! Consistent hashing with a load cap. Only the master computes it, since it hashes through `std::hash::Hash`.

use consistent_hash_ring::RingBuilder;
use disco_proto::ids::ShardId;
use xxhash_rust::xxh3::Xxh3DefaultBuilder;

const VIRTUAL_NODES: usize = 128;

/// Gives each shard a server, as an index into `addresses`, which must be distinct and not empty.
///
/// A shard without one goes to its first successor on the ring with room (a merge). With `balance`, a server with
/// too few takes the shards nearest to it from those with too many (a split), until loads differ by at most one.
/// No other shard moves.
pub fn place(shards: &[(ShardId, Option<usize>)], addresses: &[&str], balance: bool) -> Vec<usize> {
    let (least, most) = (shards.len() / addresses.len(), shards.len().div_ceil(addresses.len()));
    let mut loads = vec![0; addresses.len()];
    shards.iter().filter_map(|(_, home)| *home).for_each(|home| loads[home] += 1);
    let is_even = |loads: &[usize]| !balance || loads.iter().all(|load| (least..=most).contains(load));
    if let Some(homes) =
        shards.iter().map(|(_, home)| *home).collect::<Option<_>>().filter(|_| is_even(&loads))
    {
        return homes;
    }

    // By address, so that a restarted server gets back the shards that it has copies of.
    let ring = RingBuilder::new(Xxh3DefaultBuilder::new()).vnodes(VIRTUAL_NODES).nodes(addresses).build();
    let index_of = |address: &&str| addresses.iter().position(|other| other == address);
    let successors: Vec<Vec<usize>> =
        shards.iter().map(|(id, _)| ring.replicas(id.0).filter_map(index_of).collect()).collect();
    let mut homes = Vec::with_capacity(shards.len());
    for ((_, home), successors) in shards.iter().zip(&successors) {
        homes.push(home.unwrap_or_else(|| {
            let under = |cap| successors.iter().copied().find(|&server| loads[server] < cap);
            let roomy = under(least).or_else(|| under(most)).unwrap_or(0);
            loads[roomy] += 1;
            roomy
        }));
    }
    // First the overloaded give; only then does anyone at the cap give to those still short.
    for (giver_above, taker_below) in [(most, least), (most, most), (least, least)] {
        for rank in (0..addresses.len()).filter(|_| balance) {
            for (home, successors) in homes.iter_mut().zip(&successors) {
                let Some(&taker) = successors.get(rank) else { continue };
                if loads[*home] > giver_above && loads[taker] < taker_below {
                    loads[*home] -= 1;
                    loads[taker] += 1;
                    *home = taker;
                }
            }
        }
    }
    homes
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn joins_and_exits_keep_loads_even_and_move_only_what_they_must() {
        for seed in 0..40 {
            println!("seed {seed}");
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut owners: Vec<String> = vec![String::new(); rng.usize(1..100)];
            let mut servers = Vec::<String>::new();
            for step in 0..12 {
                let joins = servers.len() < 2 || rng.bool();
                let changed = if joins {
                    format!("10.0.{seed}.{step}:7400")
                } else {
                    servers.remove(rng.usize(..servers.len()))
                };
                servers.extend(joins.then(|| changed.clone()));
                let addresses: Vec<_> = servers.iter().map(String::as_str).collect();
                let current = |owners: &[String]| -> Vec<_> {
                    (0..)
                        .map(ShardId)
                        .zip(owners.iter().map(|owner| servers.iter().position(|s| s == owner)))
                        .collect()
                };
                let homes = place(&current(&owners), &addresses, true);
                let loads: Vec<_> = (0..servers.len())
                    .map(|server| homes.iter().filter(|&&home| home == server).count())
                    .collect();
                assert!(loads.iter().max().unwrap() - loads.iter().min().unwrap() <= 1, "{loads:?}");
                for (owner, &home) in owners.iter_mut().zip(&homes) {
                    let needless = *owner != servers[home] && *owner != changed && servers[home] != changed;
                    assert!(
                        !needless,
                        "a shard moved from {owner} to {} when {changed} came or went",
                        servers[home]
                    );
                    owner.clone_from(&servers[home]);
                }
                assert_eq!(
                    place(&current(&owners), &addresses, true),
                    homes,
                    "a settled ring stays as it is"
                );
            }
        }
    }
}
