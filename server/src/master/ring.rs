//! Consistent hashing with a load cap.

use disco_proto::ids::ShardId;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

const VIRTUAL_NODES: u64 = 128;

/// Gives each shard a server, as an index into `addresses`, which must be distinct and not empty.
///
/// A shard without one goes to its first successor on the ring with room (a merge). With `balance`, a server with
/// too few takes the shards nearest to it from those with too many (a split), until loads differ by at most one.
/// No other shard moves.
pub fn place(shards: &[(ShardId, Option<usize>)], addresses: &[&str], balance: bool) -> Vec<usize> {
    let (least, most) = even_loads(shards.len(), addresses.len());
    let mut loads = vec![0; addresses.len()];
    shards.iter().filter_map(|(_, home)| *home).for_each(|home| loads[home] += 1);
    let is_even = |loads: &[usize]| !balance || loads.iter().all(|load| (least..=most).contains(load));
    if let Some(homes) =
        shards.iter().map(|(_, home)| *home).collect::<Option<_>>().filter(|_| is_even(&loads))
    {
        return homes;
    }

    let successors = successors(shards.iter().map(|(id, _)| *id), addresses);
    let mut homes = Vec::with_capacity(shards.len());
    for ((_, home), successors) in shards.iter().zip(&successors) {
        homes.push(home.or_else(|| take_room(successors, &mut loads, (least, most))).unwrap_or(0));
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

/// For each shard, by id, the server that [`place`] would give it if its home died.
pub fn standbys(homes: &[usize], addresses: &[&str]) -> Vec<Option<usize>> {
    if addresses.len() < 2 {
        return vec![None; homes.len()];
    }
    let successors = successors((0..homes.len() as u32).map(ShardId), addresses);
    let (mut standbys, mut loads) = (vec![None; homes.len()], vec![0; addresses.len()]);
    homes.iter().for_each(|&home| loads[home] += 1);
    let even = even_loads(homes.len(), addresses.len() - 1);
    for dead in 0..addresses.len() {
        let mut loads = loads.clone();
        loads[dead] = usize::MAX;
        for shard in (0..homes.len()).filter(|&shard| homes[shard] == dead) {
            standbys[shard] = take_room(&successors[shard], &mut loads, even);
        }
    }
    standbys
}

fn even_loads(shards: usize, servers: usize) -> (usize, usize) {
    (shards / servers, shards.div_ceil(servers))
}

/// For each shard, the servers in the order in which the ring has them after it. A server's death leaves the order of the
/// others as it was. It goes by address, so that a restarted server gets back the shards that it has copies of.
fn successors(shards: impl Iterator<Item = ShardId>, addresses: &[&str]) -> Vec<Vec<usize>> {
    let node = |server: usize, number| (xxh3_64_with_seed(addresses[server].as_bytes(), number), server);
    let nodes =
        (0..addresses.len()).flat_map(|server| (0..VIRTUAL_NODES).map(move |number| node(server, number)));
    let mut ring: Vec<_> = nodes.collect();
    ring.sort_unstable();
    let after = |id: ShardId| {
        let (before, rest) =
            ring.split_at(ring.partition_point(|&(at, _)| at < xxh3_64(&id.0.to_le_bytes())));
        let (servers, mut seen) =
            (rest.iter().chain(before).map(|&(_, server)| server), vec![false; addresses.len()]);
        servers.filter(|&server| !std::mem::replace(&mut seen[server], true)).take(addresses.len()).collect()
    };
    shards.map(after).collect()
}

/// Counts one more shard for the first of the servers that has room.
fn take_room(servers: &[usize], loads: &mut [usize], (least, most): (usize, usize)) -> Option<usize> {
    let under = |cap| servers.iter().copied().find(|&server| loads[server] < cap);
    under(least).or_else(|| under(most)).inspect(|&roomy| loads[roomy] += 1)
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
                if servers.len() > 1 {
                    let dead = rng.usize(..servers.len());
                    let left: Vec<_> =
                        addresses.iter().copied().filter(|it| *it != addresses[dead]).collect();
                    let survivor = |owner: &String| left.iter().position(|address| address == owner);
                    let shards: Vec<_> = (0..).map(ShardId).zip(owners.iter().map(survivor)).collect();
                    let (heirs, standbys) = (place(&shards, &left, true), standbys(&homes, &addresses));
                    for shard in (0..homes.len()).filter(|&shard| homes[shard] == dead) {
                        assert_eq!(standbys[shard].map(|at| addresses[at]), Some(left[heirs[shard]]));
                    }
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
