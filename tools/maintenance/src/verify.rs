//! Checks every checksum and reference on a mount or in a backup.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::time::Duration;

use disco_catalog::{Catalog, Error, cluster_id_of, identify};
use disco_coordinator::backend::{Coordinator, Op};
use disco_coordinator::records::{Config, Shard, Singleton, Versioned};
use disco_proto::ids::{IncarnationId, ShardId};
use disco_storage::checkpoint::Table;
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::{Mount, Objects};
use disco_storage::{addresses, table};
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::sleep;

use crate::archive::{self, Archive, Manifest, files_of};
use crate::place::size_if_there;
use crate::tables::TABLES_AT_ONCE;
use crate::{LogIndex, Problem, ProblemKind, Progress, SHARDS_AT_ONCE, State, records, survey, tables};

/// On a mount, a fault counts once this many passes in a row have found it. Servers replace files under one pass.
const CONFIRMATIONS: u32 = 3;
const MAX_PASSES: u32 = 40;
/// How many backups in a row may replace the one that is being read, in a bucket.
const MAX_REPLACEMENTS: u32 = 4;
const PAUSE: Duration = Duration::from_millis(150);

#[derive(Debug, Default)]
pub struct Report {
    pub is_backup: bool,
    /// `None` if the file that says so is damaged.
    pub cluster_id: Option<String>,
    /// The tables whose checksums were right.
    pub tables: u64,
    pub bytes: u64,
    /// With the shards that need each file. None for a file of the whole cluster.
    pub faults: Problems,
    pub orphans: BTreeSet<Problem>,
}

type Problems = BTreeMap<Problem, BTreeSet<ShardId>>;

impl Report {
    /// Orphans take room, and do no harm.
    pub fn is_sound(&self) -> bool {
        self.faults.is_empty()
    }
}

/// `place` is a backup or a mount. A mount is checked as `recover` would read it, and also against any records given.
pub async fn verify(
    place: &Path,
    coordinator: Option<&dyn Coordinator>,
    progress: Progress<'_>,
) -> Result<Report, Error> {
    let mount = Mount::open(place)?;
    if coordinator.is_none() && size_if_there(&mount.objects, archive::MARKER).await?.is_some() {
        let archive = Archive::open(place).await?;
        let (mut report, _) = check_backup(&archive, progress).await?;
        if report.cluster_id.is_some() && archive.cluster_id().await != report.cluster_id {
            let detail =
                "it does not name the manifest's cluster; restore still works, but no later backup to here";
            let fault = Problem::new(ProblemKind::Damaged, place.join(archive::MARKER), detail);
            report.faults.insert(fault, BTreeSet::new());
        }
        return Ok(report);
    }
    let advice = "A backup would have a backup.json, and takes no --coordinator";
    let cluster_id = cluster_id_of(&mount.objects, advice).await?;
    let records = match coordinator {
        Some(coordinator) => Some((coordinator, identify(coordinator, &mount.objects).await?)),
        None => None,
    };
    let contents = Contents::new(&mount.objects, progress);
    let cluster = Cluster { mount: &mount, cluster_id, records, contents };
    let (faults, orphans) = cluster.settle().await?;
    Ok(cluster.contents.report(cluster.cluster_id, faults, orphans))
}

/// With the manifest that it has checked, if there is one.
pub(crate) async fn check_backup(
    archive: &Archive,
    progress: Progress<'_>,
) -> Result<(Report, Option<Manifest>), Error> {
    let (files, contents) = (archive.files(), Contents::new(archive.files(), progress));
    for _ in 0..=MAX_REPLACEMENTS {
        let manifest = match read_manifest(archive).await? {
            Ok(manifest) => manifest,
            Err(fault) => {
                let faults = [(fault, BTreeSet::new())].into();
                return Ok((Report { is_backup: true, faults, ..Report::default() }, None));
            }
        };
        let config = &manifest.catalog.config;
        let states = stream::iter(manifest.shards())
            .map(async |(shard, id)| (shard, vec![State::at(files, &config.cluster_id, shard, id).await]));
        let mut pass = Pass::default();
        pass.add(&contents, states.buffered(SHARDS_AT_ONCE).collect().await).await;
        if !pass.faults.is_empty() && archive.has_replaced(&manifest).await {
            continue;
        }
        contents.known.lock().retain(|path, _| pass.named.contains(path));
        let orphans = pass.orphans(files, shard_paths(files, config.shards).await?);
        let report = contents.report(config.cluster_id.clone(), pass.faults, orphans);
        return Ok((Report { is_backup: true, ..report }, Some(manifest)));
    }
    Err(archive.replaced())
}

/// The manifest, or what is wrong with it.
pub(crate) async fn read_manifest(archive: &Archive) -> Result<Result<Manifest, Problem>, Error> {
    match archive.manifest().await {
        Ok(manifest) => Ok(Ok(manifest)),
        Err(refused @ disco_storage::Error::Refused(_)) => Err(refused.into()),
        Err(error) => {
            let mut fault = Problem::of(error, archive.files().locate(archive::MANIFEST));
            if fault.kind == ProblemKind::Missing {
                fault.detail = "no backup here has finished".to_owned();
            }
            Ok(Err(fault))
        }
    }
}

/// Reads each table once, however often it is asked about.
struct Contents<'a> {
    mount: &'a Objects,
    progress: Progress<'a>,
    turns: Semaphore,
    /// By path: the size, or what is wrong.
    known: Mutex<BTreeMap<String, Result<u64, Problem>>>,
}

impl<'a> Contents<'a> {
    fn new(mount: &'a Objects, progress: Progress<'a>) -> Self {
        Self { mount, progress, turns: Semaphore::new(TABLES_AT_ONCE), known: Mutex::default() }
    }

    async fn faults_of(&self, shard: ShardId, states: &[State]) -> Vec<Problem> {
        let mut faults: Vec<_> = states.iter().flat_map(|state| state.faults.clone()).collect();
        for (_, checkpoint) in states.iter().flat_map(|state| &state.checkpoint) {
            let checks = stream::iter(&checkpoint.tables).map(|table| self.fault_of(shard, table));
            faults.extend(
                checks.buffer_unordered(TABLES_AT_ONCE).collect::<Vec<_>>().await.into_iter().flatten(),
            );
        }
        faults
    }

    async fn fault_of(&self, shard: ShardId, table: &Table) -> Option<Problem> {
        let (path, _turn) = (table::path(shard, table), self.turns.acquire().await);
        let known = self.known.lock().get(&path).cloned();
        let result = match known {
            Some(known @ (Ok(_) | Err(Problem { kind: ProblemKind::Damaged, .. }))) => known,
            _ => tables::check(self.mount, shard, table, self.progress).await.map(|()| table.size),
        };
        self.known.lock().insert(path, result.clone());
        result.err()
    }

    fn report(&self, cluster_id: String, faults: Problems, orphans: BTreeSet<Problem>) -> Report {
        let sizes: Vec<_> = self.known.lock().values().flatten().copied().collect();
        let (tables, bytes) = (sizes.len() as u64, sizes.iter().sum());
        Report { is_backup: false, cluster_id: Some(cluster_id), tables, bytes, faults, orphans }
    }
}

/// One pass over the files.
#[derive(Default)]
struct Pass {
    faults: Problems,
    named: BTreeSet<String>,
    /// The folders of shards with a checkpoint that could not be read, so that it is unknown what they need.
    unknown: BTreeSet<String>,
}

impl Pass {
    async fn add(&mut self, contents: &Contents<'_>, shards: Vec<(ShardId, Vec<State>)>) {
        let checks = stream::iter(&shards).map(|(shard, states)| contents.faults_of(*shard, states));
        let faults: Vec<_> = checks.buffered(SHARDS_AT_ONCE).collect().await;
        for ((shard, states), faults) in shards.into_iter().zip(faults) {
            for fault in faults {
                self.faults.entry(fault).or_default().insert(shard);
            }
            for state in states {
                match &state.checkpoint {
                    Some((id, checkpoint)) => self.named.extend(files_of(shard, *id, checkpoint).into_keys()),
                    None if state.faults.is_empty() => {}
                    None => drop(self.unknown.insert(layout::shard_folder(shard))),
                }
            }
        }
    }

    /// Of incarnations that have served. A crash may tear that of any other, and an operator may remove any.
    async fn check_addresses(&mut self, mount: &Objects, served: &BTreeSet<IncarnationId>) {
        for &id in served {
            if let Err(error) = addresses::address_of(mount, id).await
                && !error.is_missing()
            {
                let mut fault = Problem::of(error, mount.locate(&layout::server(id)));
                fault.detail +=
                    "; it holds only a server's address, which a restart of that server writes anew";
                self.faults.insert(fault, BTreeSet::new());
            }
        }
    }

    fn orphans(&self, mount: &Objects, listed: Vec<String>) -> BTreeSet<Problem> {
        let is_known =
            |path: &String| path.rsplit_once('/').is_none_or(|(folder, _)| !self.unknown.contains(folder));
        let unnamed = listed.into_iter().filter(|path| !self.named.contains(path) && is_known(path));
        unnamed.map(|path| Problem::new(ProblemKind::Orphaned, mount.locate(&path), "")).collect()
    }
}

async fn paths_in(mount: &Objects, folder: &str) -> Result<Vec<String>, Error> {
    let names = mount.names(folder).await?;
    Ok(names.iter().filter(|name| !name.starts_with(".nfs")).map(|name| format!("{folder}/{name}")).collect())
}

/// Without the marks, which name nothing.
async fn shard_paths(mount: &Objects, shards: u32) -> Result<Vec<String>, Error> {
    let lists = stream::iter(0..shards)
        .map(async |shard| paths_in(mount, &layout::shard_folder(ShardId(shard))).await);
    let mut paths: Vec<_> = lists.buffered(SHARDS_AT_ONCE).try_concat().await?;
    paths.retain(|path| {
        !matches!(layout::parse_shard_file(name_of(path)), Some((_, FileKind::Served | FileKind::Idle)))
    });
    Ok(paths)
}

fn name_of(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

struct Cluster<'a> {
    mount: &'a Mount,
    cluster_id: String,
    records: Option<(&'a dyn Coordinator, Config)>,
    contents: Contents<'a>,
}

impl Cluster<'_> {
    /// Looks until each shard has been seen sound, or with the same faults several times.
    async fn settle(&self) -> Result<(Problems, BTreeSet<Problem>), Error> {
        // `None` stands for the cluster as a whole.
        let mut unconfirmed = BTreeMap::<Option<ShardId>, (BTreeSet<Problem>, u32)>::new();
        let (mut confirmed, mut orphans) = (Problems::new(), BTreeSet::new());
        for number in 0..MAX_PASSES {
            let (faults, unnamed) = self.pass().await?;
            let mut found = BTreeMap::<_, BTreeSet<_>>::new();
            for (fault, shards) in faults {
                let whole = shards.is_empty().then_some(None);
                for subject in shards.into_iter().map(Some).chain(whole) {
                    found.entry(subject).or_default().insert(fault.clone());
                }
            }
            if number == 0 {
                unconfirmed = found.keys().map(|subject| (*subject, Default::default())).collect();
                orphans.clone_from(&unnamed);
            }
            orphans.retain(|orphan| unnamed.contains(orphan));
            unconfirmed.retain(|subject, (seen, times)| {
                let Some(now) = found.remove(subject) else { return false };
                let lasting: BTreeSet<_> = seen.intersection(&now).cloned().collect();
                (*seen, *times) = if lasting.is_empty() { (now, 1) } else { (lasting, *times + 1) };
                for fault in seen.iter().filter(|_| *times == CONFIRMATIONS) {
                    confirmed.entry(fault.clone()).or_default().extend(*subject);
                }
                *times < CONFIRMATIONS
            });
            if unconfirmed.is_empty() && (orphans.is_empty() || number + 1 >= CONFIRMATIONS) {
                return Ok((confirmed, orphans));
            }
            sleep(PAUSE).await;
        }
        Err(Error::Unavailable(format!(
            "the files of {} shards were replaced faster than they could be read; try again under less load",
            unconfirmed.len()
        )))
    }

    async fn pass(&self) -> Result<(Problems, BTreeSet<Problem>), Error> {
        let (mount, mut pass) = (&self.mount.objects, Pass::default());
        let mut listed = paths_in(mount, layout::CATALOG).await?;
        let mut count = self.records.as_ref().map(|(_, config)| config.shards);
        match Catalog::read(mount, &self.cluster_id).await {
            Ok((catalog, path)) => {
                count = Some(catalog.config.shards);
                pass.named.insert(path);
            }
            Err(refused @ disco_storage::Error::Refused(_)) => return Err(refused.into()),
            Err(error) => {
                pass.faults.insert(Problem::of(error, mount.locate(layout::CATALOG)), BTreeSet::new());
                pass.unknown.insert(layout::CATALOG.to_owned());
            }
        }
        let count = match count {
            Some(count) => count,
            None => {
                mount.names(layout::SHARDS).await?.iter().flat_map(|name| name.parse::<u32>()).count() as u32
            }
        };
        listed.extend(shard_paths(mount, count).await?);
        listed.extend(paths_in(mount, layout::LOGS).await?);

        // The records first: what they name was on the mount before they were written.
        let records = match &self.records {
            Some((coordinator, config)) => {
                // A session's reads are no older than its last transaction.
                records::holds(*coordinator, vec![Op::Exists(Config::key())]).await?;
                records::shards(*coordinator, config).await?
            }
            None => Vec::new(),
        };
        let logs = LogIndex::read(self.mount.clone()).await?;
        let states = stream::iter((0..count).map(ShardId))
            .map(async |shard| (shard, self.states(&logs, shard, records.get(shard.0 as usize)).await));
        let states: Vec<_> = states.buffered(SHARDS_AT_ONCE).collect().await;

        // A log goes with its server's address, once the master has proved that nothing needs it.
        let servers = mount.names(layout::SERVERS).await?;
        let named = states.iter().flat_map(|(_, states)| states).filter_map(|state| Some(state.log?.log));
        let mut live: BTreeSet<_> = named.collect();
        pass.check_addresses(mount, &live).await;
        live.extend(servers.iter().filter_map(|name| layout::parse_server(name)));
        listed.retain(|path| layout::parse_segment(name_of(path)).is_none_or(|at| !live.contains(&at.log)));
        for (shard, Versioned { record, .. }) in (0..).map(ShardId).zip(&records) {
            let folder = format!("{}/", layout::shard_folder(shard));
            let is_upload = |path: &str| {
                let file = path.strip_prefix(&folder).and_then(layout::parse_shard_file);
                record.owner.is_some() && file.is_some_and(|(id, _)| Some(id) > record.checkpoint)
            };
            listed.retain(|path| !is_upload(path));
        }
        pass.add(&self.contents, states).await;
        let orphans = pass.orphans(mount, listed);
        Ok((pass.faults, orphans))
    }

    /// What `recover` would choose, what the record names, and what backups have pinned.
    async fn states(&self, logs: &LogIndex, shard: ShardId, record: Option<&Versioned<Shard>>) -> Vec<State> {
        let mut states = vec![survey(logs, &self.cluster_id, shard).await];
        if let Some(Versioned { record, .. }) = record {
            let named = State::named_by(logs, &self.cluster_id, shard, record).await;
            // The record knows which file is lost, where the survey can only say that one is.
            if !named.faults.is_empty() {
                states[0].faults.clear();
            }
            states.push(named);
            for pinned in record.pins.iter().filter_map(|pin| pin.checkpoint) {
                states.push(State::at(&self.mount.objects, &self.cluster_id, shard, pinned).await);
            }
        }
        states
    }
}
