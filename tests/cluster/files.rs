//! Looks at what is on disk, while servers may be changing it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, Metadata};
use std::path::{Path, PathBuf};

fn walk(dir: &Path) -> Vec<(PathBuf, Metadata)> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let entries = entries.filter_map(|entry| Some((entry.path(), entry.metadata().ok()?)));
    entries.flat_map(|(path, kind)| if kind.is_dir() { walk(&path) } else { vec![(path, kind)] }).collect()
}

pub fn bytes_in(dir: &Path) -> u64 {
    walk(dir).iter().map(|(_, metadata)| metadata.len()).sum()
}

pub fn paths_in(dir: &Path) -> BTreeSet<PathBuf> {
    walk(dir).into_iter().map(|(path, _)| path).collect()
}

/// A checksum of every file under `dir`.
pub fn fingerprint(dir: &Path) -> BTreeMap<PathBuf, u64> {
    let checksum = |path: &Path| xxhash_rust::xxh3::xxh3_64(&fs::read(path).unwrap_or_default());
    walk(dir).into_iter().map(|(path, _)| (path.clone(), checksum(&path))).collect()
}
