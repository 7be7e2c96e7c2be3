//! The tables of an engine at one moment, and the small files that list them.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::scanning::ScannedTable;
use super::table_file::{Caches, TableFile};
use crate::checkpoint::SmallFile;
use crate::engine::{Image, ImageTable};
use crate::error::AtLocal;
use crate::leveldb_format::manifest::{self, Listing, Manifest};
use crate::leveldb_format::{CURRENT, table_name};
use crate::{Error, Result};

/// What a manifest has no place for. LevelDB ignores a file of this name.
pub const SUMMARIES: &str = "tables.json";
const SUMMARIES_FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Summaries {
    format: u32,
    tables: BTreeMap<u64, Summary>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Summary {
    /// XXH3-128 of the bytes as they were written.
    pub checksum: u128,
    pub entries: u64,
    pub deletes: u64,
    /// Whether the index has every key. A version that does not know this field leaves it out, which is safe.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub block_per_key: bool,
}

#[derive(Clone)]
pub struct Table {
    pub file: Arc<TableFile>,
    pub summary: Summary,
}

pub struct Tables {
    pub directory: Arc<Path>,
    pub caches: Arc<Caches>,
    pub manifest: Manifest,
    /// By number: exactly those that the manifest lists.
    pub files: BTreeMap<u64, Table>,
    /// Made at the first scan, which is after the last change.
    runs: OnceLock<Vec<Vec<ScannedTable>>>,
}

impl Tables {
    pub fn open(directory: &Path, caches: &Arc<Caches>) -> Result<Self> {
        let (manifest, files, runs) = Default::default();
        let mut tables = Self { directory: directory.into(), caches: caches.clone(), manifest, files, runs };
        if fs::read_dir(directory).at(directory)?.next().is_none() {
            return tables.save().map(|()| tables);
        }
        let file = directory.join(SUMMARIES);
        let summaries: Summaries = serde_json::from_slice(&fs::read(&file).at(&file)?)
            .map_err(|error| Error::local(&file, error))?;
        if summaries.format != SUMMARIES_FORMAT {
            return Err(Error::unknown_format(&file, summaries.format, SUMMARIES_FORMAT));
        }
        let listed = directory.join(manifest::NAME);
        tables.manifest = Manifest::read(fs::File::open(&listed).at(&listed)?)
            .map_err(|problem| Error::local(&listed, problem))?;
        for listing in &tables.manifest.tables {
            let name = table_name(listing.number);
            let summary = summaries.tables.get(&listing.number);
            let summary = *summary.ok_or_else(|| Error::local(&file, format!("it lacks {name}")))?;
            let file = TableFile::open(directory.join(name), listing.size, caches)?;
            tables.files.insert(listing.number, Table { file, summary });
        }
        Ok(tables)
    }

    /// No tables, and numbers that go on from these.
    pub fn emptied(&self) -> Self {
        let Manifest { next_file, last_sequence, .. } = self.manifest;
        Self {
            directory: self.directory.clone(),
            caches: self.caches.clone(),
            manifest: Manifest { next_file, last_sequence, ..Manifest::default() },
            files: BTreeMap::new(),
            runs: OnceLock::new(),
        }
    }

    /// A copy that may be changed.
    pub fn draft(&self) -> Self {
        Self { manifest: self.manifest.clone(), files: self.files.clone(), ..self.emptied() }
    }

    /// Newest first. The tables of a run are in key order, and share no key.
    pub fn runs(&self) -> &[Vec<ScannedTable>] {
        self.runs.get_or_init(|| {
            let mut listed: Vec<_> = self.manifest.tables.iter().collect();
            listed.sort_by_key(|&it| {
                (Reverse(it.level), if it.level == 0 { it.number } else { 0 }, &it.smallest.key)
            });
            let runs = listed.chunk_by(|a, b| a.level == b.level && a.largest.key < b.smallest.key);
            let scanned = |listing: &&Listing| ScannedTable {
                file: self.files[&listing.number].file.clone(),
                has_block_per_key: self.files[&listing.number].summary.block_per_key,
                least: listing.smallest.key[..].into(),
                greatest: listing.largest.key[..].into(),
            };
            runs.rev().map(|run| run.iter().map(scanned).collect()).collect()
        })
    }

    pub fn bytes(&self) -> u64 {
        self.manifest.tables.iter().map(|table| table.size).sum()
    }

    /// Makes these the directory's tables. Until then the new ones are garbage, and afterwards the old ones.
    pub fn succeed(&self, before: &Self) -> Result<()> {
        self.save()?;
        for (number, table) in before.files.iter().chain(&self.files) {
            table.file.set_garbage(!self.files.contains_key(number));
        }
        Ok(())
    }

    /// Comes from memory, so that damage to the local small files can never reach the mount.
    pub fn image(&self) -> Result<Image> {
        // If the directory was wiped, no flush can work again, and the caller must start over from the mount.
        fs::metadata(&self.directory).at(&self.directory)?;
        let table = |(&number, table): (&u64, &Table)| ImageTable {
            path: table_name(number),
            checksum: table.summary.checksum,
        };
        Ok(Image { tables: self.files.iter().map(table).collect(), small_files: self.small_files()? })
    }

    fn small_files(&self) -> Result<Vec<SmallFile>> {
        let tables = self.files.iter().map(|(&number, table)| (number, table.summary)).collect();
        let summaries = serde_json::to_vec(&Summaries { format: SUMMARIES_FORMAT, tables })
            .map_err(|error| Error::local(&self.directory, error))?;
        let files = [
            (CURRENT, manifest::current()),
            (SUMMARIES, summaries),
            (manifest::NAME, self.manifest.to_file()),
        ];
        Ok(files.map(|(path, content)| SmallFile { path: path.to_owned(), content: content.into() }).into())
    }

    /// Keeps the directory a whole LevelDB database. Nothing here reads these files back, so they are not synced.
    fn save(&self) -> Result<()> {
        self.small_files()?.iter().try_for_each(|small| {
            let file = self.directory.join(&small.path);
            fs::write(&file, &small.content).at(&file)
        })
    }
}
