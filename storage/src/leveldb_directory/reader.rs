//! Every live key of a LevelDB directory.

use std::collections::BTreeMap;
use std::fs::{self, File, TryLockError};
use std::io::Read;
use std::path::{Path, PathBuf};

use rustix::fs::{FlockOperation, fcntl_lock};
use rustix::io::Errno;

use super::Error;
use super::logs::Logs;
use crate::leveldb_format::manifest::{self, Listing, Manifest};
use crate::leveldb_format::merge::Merge;
use crate::leveldb_format::table::{Footer, Scan};
use crate::leveldb_format::{CURRENT, Entry, Problem, damaged, table_name};

/// Each takes a descriptor, an index and a block. LevelDB itself stops writers before there are 20.
const MAX_RUNS: usize = 500;

type Source = Box<dyn Iterator<Item = Result<Entry, Error>> + Send>;

/// Yields keys and values in key order, and ends after an error. It never writes to the directory.
///
/// Damage inside a table is met only when the scan gets there.
pub struct Reader {
    rows: Merge<Source>,
    /// Keeps LevelDB from opening the database, and changing it, meanwhile.
    _lock: Option<File>,
}

impl Reader {
    pub fn open(directory: &Path) -> Result<Self, Error> {
        let lock = lock(directory)?;
        let names = fs::read_dir(directory)
            .and_then(|entries| entries.map(|entry| Ok(entry?.file_name())).collect::<Result<Vec<_>, _>>())
            .map_err(Error::io(directory))?;
        let names: Vec<_> = names.iter().filter_map(|name| name.to_str()).collect();
        if !names
            .iter()
            .any(|name| *name == CURRENT || name.starts_with("MANIFEST-") || name.ends_with(".ldb"))
        {
            return Err(Error::refused(directory, "it is not a LevelDB database: it has no CURRENT file"));
        }
        let current = directory.join(CURRENT);
        let file = directory.join(manifest_name(&current).map_err(Error::reading(&current))?);
        let manifest = open_file(&file).and_then(Manifest::read).map_err(Error::reading(&file))?;

        let runs = manifest::runs(&manifest.tables);
        if runs.len() > MAX_RUNS {
            let problem = format!("over {MAX_RUNS} of its tables overlap; let LevelDB compact it first");
            return Err(Error::refused(directory, problem));
        }
        let mut sources: Vec<Source> = vec![Box::new(Logs::open(live_logs(directory, &names, &manifest))?)];
        for run in runs {
            let tables = run.into_iter().rev().map(|table| find_table(directory, table));
            sources.push(Box::new(Run { waiting: tables.collect::<Result<_, _>>()?, open: None }));
        }
        Ok(Self { rows: Merge::new(sources), _lock: lock })
    }
}

impl Iterator for Reader {
    type Item = Result<(Vec<u8>, Vec<u8>), Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.rows.next()
    }
}

/// Opening a pipe would wait for ever.
pub(super) fn open_file(file: &Path) -> Result<File, Problem> {
    if fs::metadata(file)?.is_file() { Ok(File::open(file)?) } else { Err(damaged("it is not a file")) }
}

/// Google's LevelDB locks with `fcntl`, and its ports with `flock`. A file system with neither has no holder.
fn lock(directory: &Path) -> Result<Option<File>, Error> {
    let Ok(file) = open_file(&directory.join("LOCK")) else { return Ok(None) };
    let by_fcntl = fcntl_lock(&file, FlockOperation::NonBlockingLockShared);
    if matches!(by_fcntl, Err(Errno::AGAIN | Errno::ACCESS))
        || matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock))
    {
        return Err(Error::refused(directory, "another process has the database open; stop it first"));
    }
    Ok(Some(file))
}

fn manifest_name(current: &Path) -> Result<String, Problem> {
    let mut content = Vec::new();
    open_file(current)?.take(100).read_to_end(&mut content)?;
    let name = String::from_utf8_lossy(content.trim_ascii_end());
    match name.strip_prefix("MANIFEST-").map(str::parse::<u64>) {
        Some(Ok(_)) => Ok(name.into_owned()),
        _ => Err(damaged("it does not name a manifest")),
    }
}

/// Oldest first. Those that the manifest names are included even if they are missing.
fn live_logs(directory: &Path, names: &[&str], manifest: &Manifest) -> Vec<PathBuf> {
    let named = [manifest.previous_log, manifest.log].into_iter().filter(|&number| number > 0);
    let mut logs: BTreeMap<_, _> = named.map(|number| (number, format!("{number:06}.log"))).collect();
    for name in names {
        let number = name.strip_suffix(".log").and_then(|number| number.parse::<u64>().ok());
        logs.extend(
            number.filter(|&number| number >= manifest.log).map(|number| (number, (*name).to_owned())),
        );
    }
    logs.into_values().map(|name| directory.join(name)).collect()
}

/// Checks that the table is there, and whole. Before LevelDB 1.14, tables were named `.sst`.
fn find_table(directory: &Path, table: &Listing) -> Result<(PathBuf, u64), Error> {
    let file = directory.join(table_name(table.number));
    let file = Some(file.with_extension("sst")).filter(|old| !file.exists() && old.exists()).unwrap_or(file);
    open_file(&file).and_then(|opened| Footer::read(&opened, table.size)).map_err(Error::reading(&file))?;
    Ok((file, table.size))
}

/// Tables that share no key, opened one at a time.
struct Run {
    /// Files and their sizes, the next one last.
    waiting: Vec<(PathBuf, u64)>,
    open: Option<(PathBuf, Scan)>,
}

impl Iterator for Run {
    type Item = Result<Entry, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            if let Some((file, scan)) = &mut self.open
                && let Some(entry) = scan.read().transpose()
            {
                return Some(entry.map_err(Error::reading(file)));
            }
            let (file, size) = self.waiting.pop()?;
            match open_file(&file).and_then(|opened| Scan::new(opened, size)) {
                Ok(scan) => self.open = Some((file, scan)),
                Err(problem) => return Some(Err(Error::reading(&file)(problem))),
            }
        }
    }
}
