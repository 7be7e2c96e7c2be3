//! One server's picture of the cluster's records. It may be stale, so it only ever suggests what to try.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use disco_proto::ids::{IncarnationId, ShardId};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};

use crate::Clock;
use crate::backend::{Coordinator, Error, Folder, Key, Listing, Revision};
use crate::records::{
    Config, Ledger, Master, Member, MemberState, Namespaces, Record, Shard, Singleton, Versioned,
};

#[derive(Clone, Debug)]
pub struct View {
    pub master: Versioned<Master>,
    pub ledger: Arc<Versioned<Ledger>>,
    pub namespaces: Arc<Versioned<Namespaces>>,
    pub members: Arc<BTreeMap<IncarnationId, Sighting>>,
    /// By shard id.
    pub shards: Arc<[Versioned<Shard>]>,
}

/// A member record, with the times at which this server saw it change.
#[derive(Clone, Debug)]
pub struct Sighting {
    pub member: Member,
    pub revision: Revision,
    pub joined: Duration,
    /// No earlier than the start of any lease that the member holds at this revision.
    pub renewed: Duration,
}

impl Sighting {
    pub fn after(earlier: Option<&Self>, seen: Versioned<Member>, now: Duration) -> Self {
        let Versioned { revision, record: member } = seen;
        let no_renewal_between = |earlier: &&Self| {
            earlier.revision == revision
                || (member.state == MemberState::Revoked && earlier.revision.next() == revision)
        };
        let renewed = earlier.filter(no_renewal_between).map_or(now, |earlier| earlier.renewed);
        Self { member, revision, joined: earlier.map_or(now, |earlier| earlier.joined), renewed }
    }
}

impl View {
    pub fn shard_records(&self) -> impl Iterator<Item = (ShardId, &Versioned<Shard>)> {
        (0..).map(ShardId).zip(self.shards.iter())
    }

    pub fn shard(&self, id: ShardId) -> &Shard {
        &self.shards[id.0 as usize].record
    }

    /// How many shards name this owner.
    pub fn shards_of(&self, owner: IncarnationId) -> usize {
        self.shards.iter().filter(|shard| shard.record.owner_id() == Some(owner)).count()
    }

    /// Whether every member that may hold a lease serves at least this generation of the namespaces.
    pub fn all_have_seen(&self, generation: u64) -> bool {
        // A list without even the caller's own record is too old to tell.
        !self.members.is_empty()
            && self.members.values().all(|seen| seen.member.namespaces_seen >= generation)
    }
}

/// Turns the coordinator's watches into views.
pub struct Follower {
    config: Config,
    clock: Arc<dyn Clock>,
    changes: BoxStream<'static, (Folder, Listing)>,
    cluster: Option<Singletons>,
    members: Option<Arc<BTreeMap<IncarnationId, Sighting>>>,
    shards: Option<Arc<[Versioned<Shard>]>>,
}

type Singletons = (Versioned<Master>, Arc<Versioned<Ledger>>, Arc<Versioned<Namespaces>>);

impl Follower {
    pub fn new(coordinator: &dyn Coordinator, config: &Config, clock: Arc<dyn Clock>) -> Self {
        let watches =
            Folder::ALL.map(|folder| coordinator.watch(folder).map(move |listing| (folder, listing)));
        let changes = stream::select_all(watches).boxed();
        Self { config: config.clone(), clock, changes, cluster: None, members: None, shards: None }
    }

    /// Waits for a change. Fails if the records are unreadable, gone, or another cluster's.
    pub async fn next(&mut self) -> Result<View, Error> {
        loop {
            let Some((folder, listing)) = self.changes.next().await else {
                return std::future::pending().await;
            };
            self.apply(folder, &listing)?;
            while let Some(Some((folder, listing))) = self.changes.next().now_or_never() {
                self.apply(folder, &listing)?;
            }
            if let (Some((master, ledger, namespaces)), Some(members), Some(shards)) =
                (self.cluster.clone(), self.members.clone(), self.shards.clone())
            {
                return Ok(View { master, ledger, namespaces, members, shards });
            }
        }
    }

    fn apply(&mut self, folder: Folder, listing: &Listing) -> Result<(), Error> {
        match folder {
            Folder::Cluster => {
                let Config { cluster_id: found, recovered_at, .. } =
                    required(listing, &Config::key())?.record;
                if found != self.config.cluster_id {
                    let expected = &self.config.cluster_id;
                    return Err(Error::Refused(format!(
                        "the coordinator now holds cluster {found}, not {expected}"
                    )));
                }
                if recovered_at != self.config.recovered_at {
                    let why = "`disco recover` has rebuilt the cluster's records; start this server again";
                    return Err(Error::Refused(why.to_owned()));
                }
                let ledger = Arc::new(required(listing, &Ledger::key())?);
                let namespaces = Arc::new(required(listing, &Namespaces::key())?);
                self.cluster = Some((required(listing, &Master::key())?, ledger, namespaces));
            }
            Folder::Members => {
                let (now, mut members) = (self.clock.now(), BTreeMap::new());
                for (id, stored) in
                    listing.iter().filter_map(|(name, stored)| Some((name.parse().ok()?, stored)))
                {
                    let earlier = self.members.as_ref().and_then(|members| members.get(&id));
                    // Every renewal brings a listing, so decoding all of it would cost the square of the members.
                    let sighting = match earlier.filter(|earlier| earlier.revision == stored.revision) {
                        Some(unchanged) => unchanged.clone(),
                        None => Sighting::after(earlier, Member::decode(&Member::key(id), stored)?, now),
                    };
                    members.insert(id, sighting);
                }
                self.members = Some(Arc::new(members));
            }
            Folder::Shards => {
                let shard = |id| required(listing, &Shard::key(ShardId(id)));
                self.shards = Some((0..self.config.shards).map(shard).collect::<Result<_, _>>()?);
            }
        }
        Ok(())
    }
}

fn required<T: Record>(listing: &Listing, key: &Key) -> Result<Versioned<T>, Error> {
    let lost = || {
        Error::Refused(format!(
            "the coordinator has lost the record {}/{}; the data on the mount is untouched, and `disco recover` \
             rebuilds the records from it",
            key.folder.name(),
            key.name
        ))
    };
    T::decode(key, listing.get(&key.name).ok_or_else(lost)?)
}
