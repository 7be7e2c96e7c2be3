//! Picks the few operations that show why a read is wrong.

use super::clusters::{Cluster, Clusters, Read};

/// At most six operations: `read`, its write, a rival write, and the reads that stretch their zones.
pub fn around(read: Read, clusters: &Clusters, involved: &[u32], reads: &[Read]) -> Vec<u32> {
    let mut witness = vec![read.operation];
    let Some(own) = clusters.all.get(read.cluster as usize) else { return witness };
    witness.push(own.operation);
    if read.end < own.start {
        return witness;
    }
    let reads_needed = |rival: &Cluster| {
        let after = if rival.start > own.min { rival.start } else { rival.max };
        [rival.end >= read.start, rival.start <= own.min, own.end >= after]
    };
    let rivals =
        involved.iter().filter(|&&at| at != read.cluster).map(|&at| (at, &clusters.all[at as usize]));
    let Some((at, rival)) = rivals
        .filter(|(_, rival)| rival.min < read.start && own.min < rival.max)
        .min_by_key(|(_, rival)| (reads_needed(rival).iter().filter(|&&needed| needed).count(), rival.min))
    else {
        return witness;
    };
    witness.push(rival.operation);
    let of = |cluster| reads.iter().filter(move |read| read.cluster == cluster);
    let stretching = [
        of(at).min_by_key(|read| read.end),
        of(at).filter(|read| read.start > own.min).min_by_key(|read| read.start),
        of(read.cluster).min_by_key(|read| read.end),
    ];
    let mut needed = reads_needed(rival);
    needed[2] |= needed[1] && stretching[1].is_some_and(|later| own.end >= later.start);
    witness.extend(
        stretching.iter().zip(needed).filter_map(|(read, needed)| Some(read.filter(|_| needed)?.operation)),
    );
    witness
}
