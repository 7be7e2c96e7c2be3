//! The sizes of namespaces in the whole cluster, summed from what each server measures.

use std::collections::BTreeMap;
use std::time::Duration;

use disco_proto::internal::{Size, SizesRequest, SizesResponse};
use disco_proto::limits::MAX_NAMESPACES;
use disco_proto::timing::{CALL_WAIT, FIRST_BACKOFF, SIZES_WAIT, SLOW_RETRY, STATUS_WAIT};
use disco_proto::v1::{Failure, Namespace, NamespaceStats};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout_at};

use super::Observer;
use super::sizes::add_size;
use super::status::within;
use crate::router::RouteSnapshot;

/// What each server answered, by its address.
pub struct Measurements {
    pub servers: BTreeMap<String, Result<SizesResponse, String>>,
    shards: usize,
}

impl Observer {
    /// Counts every write that was acknowledged before. It tries until `deadline` to get a figure for every shard.
    pub async fn namespace_stats(
        &self,
        namespaces: &[Namespace],
        deadline: Instant,
    ) -> Result<Vec<NamespaceStats>, Failure> {
        RouteSnapshot::of(&self.member).require_format_2("`namespace stats`")?;
        let (mut why, mut pause) = ("not every server has answered".to_owned(), FIRST_BACKOFF);
        let attempts = async {
            loop {
                let wait = CALL_WAIT.min(deadline.saturating_duration_since(Instant::now()) / 2);
                let sums = self.measure(namespaces, true, wait).await.sums();
                let of = |sums: BTreeMap<_, _>| namespaces.iter().map(|it| stats_of(it, &sums)).collect();
                let still = "the servers are still measuring, and go on with it; ask again";
                match sums.map(of) {
                    Ok(Some(stats)) => return stats,
                    Ok(None) => still.clone_into(&mut why),
                    Err(cause) => why = cause,
                }
                sleep(pause).await;
                pause = (pause * 2).min(SLOW_RETRY);
            }
        };
        let stats = timeout_at(deadline, attempts).await;
        stats.map_err(|_| Failure::unavailable(format!("cannot measure every shard: {why}")))
    }

    /// Recent figures, within the time that `status` waits for a server. `None` at format 1, where nobody can be asked.
    pub(super) async fn measure_quickly(&self, namespaces: &[Namespace]) -> Option<Measurements> {
        RouteSnapshot::of(&self.member).require_format_2("sizes").ok()?;
        Some(self.measure(namespaces, false, SIZES_WAIT).await)
    }

    async fn measure(&self, namespaces: &[Namespace], fresh: bool, wait: Duration) -> Measurements {
        let routing = self.member.cluster.routing.get();
        let request = SizesRequest {
            cluster_id: routing.map.cluster_id.clone(),
            namespace_ids: namespaces.iter().map(|namespace| namespace.id).collect(),
            fresh,
            wait_ms: wait.as_millis() as u32,
        };
        let patience = if fresh { wait + STATUS_WAIT } else { STATUS_WAIT };
        let answers = routing.map.servers.iter().map(|address| {
            let answer = within(patience, self.peers.sizes(address, request.clone()));
            async move { (address.clone(), answer.await) }
        });
        Measurements {
            servers: join_all(answers).await.into_iter().collect(),
            shards: routing.map.shards.len(),
        }
    }

    /// This server's part, for whichever server asks.
    pub async fn own_sizes(&self, mut request: SizesRequest) -> Result<SizesResponse, Failure> {
        let routing = self.member.cluster.routing.get();
        routing.check_cluster(&request.cluster_id)?;
        request.namespace_ids.truncate(MAX_NAMESPACES);
        let deadline = Instant::now() + CALL_WAIT.min(Duration::from_millis(request.wait_ms.into()));
        Ok(self.sizes.get(&request.namespace_ids, request.fresh, deadline).await)
    }
}

impl Measurements {
    /// By id, the namespaces that have a figure from every shard. Fails unless each shard was served by one server.
    pub fn sums(&self) -> Result<BTreeMap<u32, Size>, String> {
        let mut owners = Vec::from_iter(self.servers.values().flatten());
        owners.retain(|answer| !answer.shards.is_empty());
        let mut answers_for = vec![0; self.shards];
        for &shard in owners.iter().flat_map(|answer| &answer.shards) {
            answers_for.get_mut(shard as usize).into_iter().for_each(|count| *count += 1);
        }
        // A shard that moved between two answers is in both, or in neither.
        let missing = answers_for.iter().filter(|&&count| count != 1).count();
        if missing > 0 {
            let silent =
                self.servers.iter().find_map(|(address, answer)| Some((address, answer.as_ref().err()?)));
            let silent = silent.map(|(address, why)| format!("; {address} cannot be reached: {why}"));
            let (all, silent) = (self.shards, silent.unwrap_or_default());
            return Err(format!("{missing} of {all} are not served just now{silent}"));
        }
        if let Some(failure) = owners.iter().find_map(|answer| answer.failure.as_ref()) {
            return Err(failure.message.clone());
        }
        let mut sums = BTreeMap::<_, (Size, usize)>::new();
        for part in owners.iter().flat_map(|answer| &answer.sizes) {
            let (sum, parts) = sums.entry(part.namespace_id).or_default();
            add_size(sum, part);
            *parts += 1;
        }
        Ok(sums
            .into_iter()
            .filter(|(_, (_, parts))| *parts == owners.len())
            .map(|(id, (sum, _))| (id, sum))
            .collect())
    }
}

pub fn stats_of(namespace: &Namespace, sums: &BTreeMap<u32, Size>) -> Option<NamespaceStats> {
    let &Size { keys, bytes, estimated, largest_shard, largest_shard_bytes, history_bytes, .. } =
        sums.get(&namespace.id)?;
    Some(NamespaceStats {
        name: namespace.name.clone(),
        keys,
        bytes,
        estimated,
        largest_shard: (bytes > 0).then_some(largest_shard),
        largest_shard_share: largest_shard_bytes as f64 / bytes.max(1) as f64,
        history_ms: namespace.history_ms,
        history_bytes,
    })
}

/// The sum of all `namespaces` on one server. `None` if any has no figure yet.
pub fn total_of(answer: &SizesResponse, namespaces: usize) -> Option<Size> {
    let mut total = Size::default();
    answer.sizes.iter().for_each(|size| add_size(&mut total, size));
    (answer.sizes.len() == namespaces).then_some(total)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each server has its shards, and 10 bytes of each of its namespaces.
    fn bytes_of(servers: &[(&[u32], &[u32])]) -> Result<Vec<(u32, u64)>, String> {
        let size = |&namespace_id| Size { namespace_id, bytes: 10, ..Default::default() };
        let answers = servers.iter().enumerate().map(|(index, (shards, namespaces))| {
            let sizes = namespaces.iter().map(size).collect();
            (index.to_string(), Ok(SizesResponse { shards: shards.to_vec(), sizes, failure: None }))
        });
        let sums = Measurements { servers: answers.collect(), shards: 3 }.sums()?;
        Ok(sums.into_iter().map(|(id, sum)| (id, sum.bytes)).collect())
    }

    #[test]
    fn a_sum_has_every_shard_once_or_is_not_given() {
        assert_eq!(bytes_of(&[(&[0, 2], &[1, 2]), (&[1], &[1]), (&[], &[])]), Ok(vec![(1, 20)]));
        assert!(bytes_of(&[(&[0], &[1]), (&[1], &[1])]).unwrap_err().starts_with("1 of 3"));
        assert!(bytes_of(&[(&[0, 1], &[1]), (&[1, 2], &[1])]).unwrap_err().starts_with("1 of 3"));
    }
}
