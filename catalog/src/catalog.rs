//! The mount's copy of the config and the namespaces, from which `recover` starts.

use bytes::Bytes;
use disco_coordinator::records::{Config, Namespaces, Record};
use disco_storage::mount::Objects;
use disco_storage::{Error, Result, layout, sealed};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// 1. A file holds what the coordinator has committed, so the whole one of the highest generation is the newest.
/// 2. A namespace is served, and a dropped one purged, only once a durable file says so.
/// 3. A file is deleted only once one of a higher generation is durable (I8).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Catalog {
    pub config: Config,
    pub namespaces: Namespaces,
}

impl Catalog {
    /// `config` may have been read before an upgrade that `namespaces` shows.
    pub fn new(config: &Config, namespaces: Namespaces) -> Self {
        Self { config: Config { format: namespaces.format, ..config.clone() }, namespaces }
    }

    /// A tag for the file that a cluster starts with.
    pub fn tag_of(cluster_id: &str) -> u64 {
        xxh3_64(cluster_id.as_bytes())
    }

    pub fn path(&self, tag: u64) -> String {
        format!("{}/{}-{tag:016x}.json", layout::CATALOG, self.namespaces.generation)
    }

    /// The generation and path of each file, whole or not, newest first.
    pub async fn files(mount: &Objects) -> Result<Vec<(u64, String)>> {
        let parse = |name: &String| {
            let generation = name.strip_suffix(".json")?.split_once('-')?.0.parse().ok()?;
            Some((generation, format!("{}/{name}", layout::CATALOG)))
        };
        let mut files: Vec<_> = mount.names(layout::CATALOG).await?.iter().filter_map(parse).collect();
        files.sort_by(|a, b| b.cmp(a));
        Ok(files)
    }

    /// The newest whole catalog of this cluster, and its path.
    pub async fn read(mount: &Objects, cluster_id: &str) -> Result<(Self, String)> {
        let mut first_damage = None;
        for (_, path) in Self::files(mount).await? {
            let damage = match sealed::read::<Self>(mount, &path).await {
                // Left by an `init` that lost its race for the coordinator.
                Ok(other) if other.config.cluster_id != cluster_id => continue,
                Ok(catalog) => match catalog.config.flaw() {
                    None => return Ok((catalog, path)),
                    Some(flaw) => Error::damaged(mount.locate(&path), format!("it has {flaw}")),
                },
                Err(error @ Error::Damaged { .. }) => error,
                Err(error) => return Err(error),
            };
            first_damage.get_or_insert(damage);
        }
        Err(first_damage.unwrap_or_else(|| Error::missing(mount.locate(layout::CATALOG))))
    }

    pub fn sealed(&self) -> Bytes {
        sealed::encode(self.config.format, self)
    }

    /// Fails if a file of this generation has the same `tag` (I7).
    pub async fn save(&self, mount: &Objects, tag: u64) -> Result<()> {
        mount.put_into(layout::CATALOG, &self.path(tag), self.sealed()).await
    }

    /// Fails if anybody else has saved this generation so, even with the same content, which in a bucket would count as ours.
    pub async fn save_alone(&self, mount: &Objects) -> Result<(), crate::Error> {
        #[derive(Serialize)]
        struct Signed<'a> {
            #[serde(flatten)]
            catalog: &'a Catalog,
            #[serde(skip_serializing_if = "Option::is_none")]
            writer: Option<String>,
        }
        let writer = mount.is_bucket().then(crate::init::new_cluster_id).transpose()?;
        let content = sealed::encode(self.config.format, &Signed { catalog: self, writer });
        Ok(mount.put_into(layout::CATALOG, &self.path(0), content).await?)
    }

    /// Call it once a catalog of generation `saved` is durable.
    pub async fn remove_before(mount: &Objects, saved: u64) -> Result<()> {
        for (generation, path) in Self::files(mount).await? {
            if generation < saved {
                mount.remove(&path).await?;
            }
        }
        Ok(())
    }

    /// Two coordinators must never govern one mount, so the records that `recover` replaced are dead (I10).
    pub async fn refuse_superseded(mount: &Objects, config: &Config) -> Result<(), crate::Error> {
        match Self::read(mount, &config.cluster_id).await {
            Ok((catalog, _)) if catalog.config.recovered_at > config.recovered_at => {
                Err(crate::Error::Refused(format!(
                    "`disco recover` has run on {} since these records were made; give --coordinator the one that \
                     it filled, or run it again on an empty path",
                    mount.locate("").display()
                )))
            }
            // The master writes a new one.
            Ok(_) | Err(Error::Damaged { .. }) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}
