//! The busiest servers, shards and keys of the cluster.

use std::collections::{BTreeMap, BTreeSet};

use disco_proto::ids::ShardId;
use disco_proto::internal::{LoadRequest, LoadResponse};
use disco_proto::timing::STATUS_WAIT;
use disco_proto::v1::{Failure, GetTopResponse, KeyLoad, Load, Namespace, ServerLoad, ShardLoad};
use futures::future::join_all;

use super::Observer;
use super::status::within;
use crate::router::RouteSnapshot;

/// Of shards, and of keys.
const SHOWN: usize = 20;

impl Observer {
    /// Names only the keys of namespaces that the caller may read.
    pub async fn top(&self, may_read: impl Fn(&Namespace) -> bool) -> Result<GetTopResponse, Failure> {
        RouteSnapshot::of(&self.member).require_format_2("`top`")?;
        let routing = self.member.cluster.routing.get();
        let readable = routing.map.namespaces.iter().filter(|namespace| may_read(namespace));
        let request = LoadRequest {
            cluster_id: routing.map.cluster_id.clone(),
            namespace_ids: readable.map(|namespace| namespace.id).collect(),
        };
        let addresses = &routing.map.servers;
        let answers =
            addresses.iter().map(|address| within(STATUS_WAIT, self.peers.load(address, request.clone())));
        let answers = join_all(answers).await.into_iter().map(Result::unwrap_or_default);
        // A shard that has just moved had calls at two servers.
        let (mut shards, mut keys) = (BTreeMap::<_, Load>::new(), BTreeMap::<_, Load>::new());
        let mut servers = Vec::new();
        for (address, answer) in addresses.iter().cloned().zip(answers) {
            servers.push(ServerLoad { address, ..answer.server.unwrap_or_default() });
            for ShardLoad { shard, load, .. } in answer.shards {
                shards.entry(shard).or_default().add(load.unwrap_or_default());
            }
            for KeyLoad { namespace, key, shard, load } in answer.keys {
                keys.entry((namespace, key, shard)).or_default().add(load.unwrap_or_default());
            }
        }
        let owner = |shard| routing.owner(ShardId(shard)).to_owned();
        let shard = |(shard, load)| ShardLoad { shard, server: owner(shard), load: Some(load) };
        let key = |((namespace, key, shard), load)| KeyLoad { namespace, key, shard, load: Some(load) };
        let (shards, keys) = (shards.into_iter().map(shard).collect(), keys.into_iter().map(key).collect());
        let mut top = GetTopResponse { servers, shards, keys };
        Load::rank(&mut top.servers, usize::MAX, |server| server.load);
        Load::rank(&mut top.shards, SHOWN, |shard| shard.load);
        Load::rank(&mut top.keys, SHOWN, |key| key.load);
        Ok(top)
    }

    /// This server's part, for whichever server asks. Waits for nothing.
    pub fn own_load(&self, request: LoadRequest) -> Result<LoadResponse, Failure> {
        let routing = self.member.cluster.routing.get();
        routing.check_cluster(&request.cluster_id)?;
        let named = BTreeSet::from_iter(request.namespace_ids);
        let loads = self.traffic.loads(|id| named.contains(&id));
        let key = |(id, key, load): (u32, Vec<u8>, Load)| {
            let namespace = routing.namespace(id).ok()?;
            let shard = routing.shard_of(namespace.token(&key)).0;
            Some(KeyLoad { namespace: namespace.name.clone(), key: key.into(), shard, load: Some(load) })
        };
        let mut keys: Vec<_> = loads.keys.into_iter().filter_map(key).collect();
        Load::rank(&mut keys, SHOWN, |key| key.load);
        let mut total = Load::default();
        loads.shards.values().for_each(|&load| total.add(load));
        let [read_latency, write_latency] = self.calls.recent.each_ref().map(|recent| recent.percentiles());
        let server = ServerLoad { address: String::new(), load: Some(total), read_latency, write_latency };
        let shard = |(ShardId(shard), load)| ShardLoad { shard, server: String::new(), load: Some(load) };
        Ok(LoadResponse { server: Some(server), shards: loads.shards.into_iter().map(shard).collect(), keys })
    }
}
