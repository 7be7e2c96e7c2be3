//! Raises the cluster's format (I13).
//!
//! 1. One transaction rewrites every record but the members'. A released server or tool refuses them from then on.
//! 2. The master puts a catalog of the new format on the mount, and only then switches the features on.

use std::collections::BTreeSet;

use disco_coordinator::View;
use disco_coordinator::backend::{Error, Op};
use disco_coordinator::records::{
    self, Config, Ledger, Master, Namespaces, Record, Shard, Singleton, Versioned,
};
use disco_proto::ids::Format;
use disco_proto::timing::RETRY;
use disco_proto::v1::{Failure, UpgradeRequest};
use tokio::time::{Instant, sleep};

use super::Admin;
use super::namespaces::by;

impl Admin {
    /// Returns once every server offers the newest features. Repeating it finishes an interrupted one.
    pub async fn upgrade(&self, request: UpgradeRequest, deadline: Instant) -> Result<Format, Failure> {
        self.cluster.routing.get().check_cluster(&request.cluster_id)?;
        by(deadline, async {
            while self.cluster.view.get().namespaces.record.format < Format::NEWEST {
                self.try_to_raise_format().await?;
                sleep(RETRY).await;
            }
            let is_offered = |view: &View| view.namespaces.record.offered_format() == Format::NEWEST;
            let generation = self.cluster.view.wait_for(is_offered).await.namespaces.record.generation;
            self.cluster.view.wait_for(|view| view.all_have_seen(generation)).await;
            Ok(Format::NEWEST)
        })
        .await
    }

    /// Whether it got through, the view will show.
    async fn try_to_raise_format(&self) -> Result<(), Failure> {
        let Ok(membership) = self.member.incarnation().map(|it| it.membership.clone()) else { return Ok(()) };
        let Ok(Some(config)) = records::read(&*membership.coordinator, &Config::key()).await else {
            return Ok(());
        };
        let view = self.cluster.view.get();
        if view.namespaces.record.format == Format::NEWEST {
            return Ok(());
        }
        refuse_old_members(&view)?;
        if names_only_members(&view)
            && let Err(Error::Refused(why)) = membership.commit(rewrite(&view, config)).await
        {
            return Err(Failure::invalid(why));
        }
        Ok(())
    }
}

fn refuse_old_members(view: &View) -> Result<(), Failure> {
    let members = view.members.values().map(|seen| &seen.member);
    let old: BTreeSet<_> =
        members.filter(|it| it.newest_format < Format::NEWEST).map(|it| &*it.address).collect();
    if old.is_empty() {
        return Ok(());
    }
    Err(Failure::invalid(format!(
        "the cluster cannot be upgraded while a server runs an older version; restart these with the new one: {}",
        Vec::from_iter(old).join(", ")
    )))
}

/// A view may show a grant before the member that it went to, and that one may be old.
fn names_only_members(view: &View) -> bool {
    let of_shard = |shard: &Versioned<Shard>| [shard.record.owner_id(), shard.record.moving.map(|it| it.to)];
    let mut named = view.shards.iter().flat_map(of_shard).chain([view.master.record.holder]).flatten();
    named.all(|id| view.members.contains_key(&id))
}

/// It fails if anything has changed since `view`, so no old server has got a shard meanwhile.
fn rewrite(view: &View, config: Versioned<Config>) -> Vec<Op> {
    let (format, namespaces) = (Format::NEWEST, &view.namespaces.record);
    let generation = namespaces.generation + 1;
    let singletons = [
        Config { format, ..config.record }.set(config.revision),
        Master { format, ..view.master.record }.set(view.master.revision),
        Ledger { format, ..view.ledger.record.clone() }.set(view.ledger.revision),
        Namespaces { format, upgrading: true, generation, ..namespaces.clone() }
            .set(view.namespaces.revision),
    ];
    let shards = view.shard_records().map(|(id, shard)| {
        Op::Set(Shard::key(id), shard.revision, Shard { format, ..shard.record.clone() }.encode())
    });
    singletons.into_iter().chain(shards).collect()
}
