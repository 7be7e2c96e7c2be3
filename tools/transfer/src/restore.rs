//! Copies one namespace of a backup into a running cluster, a shard of the backup at a time.

use std::path::{Path, PathBuf};
use std::time::Duration;

use bytes::Bytes;
use disco_client::{Client, Mode, NamespaceOptions};
use disco_etcd::limits::MAX_TTL;
use disco_etcd::messages::KeyValue;
use disco_etcd::messages::commands::{Load, LoadedLease};
use disco_maintenance::SavedNamespace;
use disco_proto::{Span, v1};
use disco_storage::keys::{self, NAMESPACE_BYTES};
use disco_storage::revisions::{Meta, rows};
use tempfile::TempDir;

use crate::import::loader::{self, Loader};
use crate::import::{Record, queue, write_queue};
use crate::limits::PART_ITEMS;
use crate::{Copied, Error, Stopped};

pub struct Restore {
    saved: SavedNamespace,
    scratch: PathBuf,
    /// In mode etcd: the one at which the copy goes on.
    revision: Option<i64>,
}

impl Restore {
    pub fn scratch() -> Result<TempDir, Error> {
        TempDir::with_prefix("disco-restore-").map_err(|error| {
            Error::Refused(format!("cannot make a temporary directory: {error}; set TMPDIR"))
        })
    }

    /// Finds what it can of faults in the backup without reading its tables. Those will be copied to `scratch`.
    pub async fn open(backup: &Path, namespace: &str, scratch: &Path) -> Result<Self, Error> {
        let saved = SavedNamespace::open(backup, namespace).await?;
        let revision = match saved.settings.mode() {
            v1::Mode::Etcd => Some(saved.next_revision().await?),
            _ => None,
        };
        Ok(Self { saved, scratch: scratch.to_owned(), revision })
    }

    /// When the backup began, in seconds since 1970.
    pub fn began(&self) -> u64 {
        self.saved.began()
    }

    fn mode(&self) -> Mode {
        match self.saved.settings.mode() {
            v1::Mode::Default => Mode::Default,
            v1::Mode::Locality | v1::Mode::Delimiter => Mode::Locality,
            v1::Mode::Write => Mode::Write,
            v1::Mode::Etcd => Mode::Etcd,
        }
    }

    /// What the copy is to be created with.
    pub fn options(&self) -> NamespaceOptions {
        let saved = &self.saved.settings;
        let options = NamespaceOptions::new(self.mode())
            .prefix_len(saved.prefix_len)
            .batch_size(saved.batch_size)
            .history(Duration::from_millis(saved.history_ms));
        match saved.mode() {
            v1::Mode::Delimiter => options.delimiter(&saved.delimiter).segments(saved.segments),
            _ => options,
        }
    }

    /// Writes to the client's namespace, which is new, until `stop`. Tells `progress` the keys written.
    pub async fn write(
        &self,
        client: Client,
        progress: impl Fn(u64) + Send + 'static,
        stop: impl Future<Output = ()> + Send + 'static,
    ) -> Result<Copied, Stopped> {
        let Some(revision) = self.revision else {
            let (sender, queue) = queue::new();
            return write_queue(client, self.mode(), queue, self.feed(sender), progress, stop).await;
        };
        let copy = async |loader: &mut Loader| {
            // A load goes on one above its source.
            loader.revision = revision - 1;
            self.load(loader, &progress).await
        };
        Ok(Copied { revision: Some(revision), ..loader::load(&client, copy, stop).await? })
    }

    fn all_keys(&self) -> Span {
        keys::stored_span(self.saved.settings.id, &Span { start: Bytes::new(), end: None })
    }

    async fn feed(&self, queue: queue::Sender) -> Result<Copied, Error> {
        let mut copied = Copied::default();
        for shard in self.saved.shards() {
            let (shard, mut rest) = (self.saved.open_shard(shard, &self.scratch).await?, self.all_keys());
            while let Some(page) = shard.next_page(&mut rest).await? {
                for (key, row) in page {
                    let ttl = row.deadline.map(|_| Duration::from_millis(row.ttl_ms(shard.time())));
                    queue.send(Record::new(copied.keys, &key[NAMESPACE_BYTES..], &row.value, ttl)).await?;
                    copied.keys += 1;
                    copied.expiring += u64::from(ttl.is_some());
                }
            }
        }
        Ok(copied)
    }

    async fn load(&self, loader: &mut Loader, progress: &dyn Fn(u64)) -> Result<(), Error> {
        let malformed =
            || Error::Failed("the backup has a row that no namespace in mode etcd has".to_owned());
        for shard in self.saved.shards() {
            let (shard, mut rest) =
                (self.saved.open_shard(shard, &self.scratch).await?, rows::leases(self.saved.settings.id));
            while let Some(page) = shard.next_page(&mut rest).await? {
                for rows in page.chunks(PART_ITEMS) {
                    let leases: Option<_> = rows.iter().map(|row| lease(row, shard.time())).collect();
                    loader.send(Load { leases: leases.ok_or_else(malformed)?, ..Load::default() }).await?;
                }
            }
            rest = self.all_keys();
            while let Some(page) = shard.next_page(&mut rest).await? {
                let page: Option<_> = page.into_iter().map(key_value).collect();
                for kvs in loader::parts(page.ok_or_else(malformed)?) {
                    loader.send(Load { kvs, ..Load::default() }).await?;
                }
                progress(loader.keys);
            }
        }
        Ok(())
    }
}

type Row = (Bytes, disco_storage::Record);

fn lease((key, row): &Row, now: u64) -> Option<LoadedLease> {
    // Rounded up, which shortens no life (I14).
    let left = row.ttl_ms(now).div_ceil(1_000).min(MAX_TTL as u64) as i64;
    Some(LoadedLease {
        id: rows::parse_lease(key)?,
        granted: i64::from_le_bytes(*row.value.first_chunk()?),
        left,
    })
}

fn key_value((key, row): Row) -> Option<KeyValue> {
    let (key, Meta { created, modified, puts, lease }) = (key.slice(NAMESPACE_BYTES..), row.meta?);
    Some(KeyValue {
        key,
        value: row.value,
        create_revision: created,
        mod_revision: modified,
        version: puts,
        lease,
    })
}
