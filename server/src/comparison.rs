//! Compares a shard's local instance with its shared one, for `disco monitor`.

use std::path::PathBuf;
use std::time::Duration;

use disco_proto::ids::ShardId;
use disco_proto::v1::{CompareShardRequest, CompareShardResponse, Failure};
use tokio::time::sleep;

use crate::Node;
use crate::shard::{Chore, failure_of};

/// Before each comparison, so that small shards are not compared in a tight loop.
const PAUSE: Duration = Duration::from_millis(20);

impl Node {
    pub(crate) async fn compare_shard(
        &self,
        request: CompareShardRequest,
    ) -> Result<CompareShardResponse, Failure> {
        self.routing.get().check_cluster(&request.cluster_id)?;
        let id = ShardId(request.shard);
        if request.shard as usize >= self.view.get().shards.len() {
            return Err(Failure::invalid(format!("there is no shard {id}")));
        }
        let _turn = self.comparing.lock().await;
        sleep(PAUSE).await;
        let elsewhere = || Failure::unavailable(format!("this server does not serve shard {id} just now"));
        let incarnation = self.incarnation().ok_or_else(elsewhere)?;
        let shard = incarnation.shard(id).ok_or_else(elsewhere)?;
        let found = shard.instance.compare().await.map_err(|error| failure_of(&error))?;
        // Otherwise the next owner may have deleted the files (I2).
        if !shard.is_serving() || incarnation.lease().check().is_none() {
            return Err(elsewhere());
        }
        let found =
            found.ok_or_else(|| Failure::unavailable(format!("shard {id} is between two checkpoints")))?;
        if !found.local.is_empty() {
            shard.request(Chore::Repair);
        }
        let names = |files: &[PathBuf]| files.iter().map(|file| file.display().to_string()).collect();
        Ok(CompareShardResponse {
            tables: found.tables,
            bad_local_files: names(&found.local),
            bad_shared_files: names(&found.shared),
        })
    }
}
