//! What the mount holds, and how much of it would outlast a loss of power.

use std::collections::{BTreeMap, BTreeSet};

use super::World;

#[derive(Default)]
pub struct Files {
    pub is_bucket: bool,
    pub(super) by_path: BTreeMap<String, File>,
    /// Removed since their folder was last synced.
    pub(super) unlinked: BTreeMap<String, File>,
    /// Their calls that were in flight never arrive.
    pub(super) powerless: BTreeSet<u32>,
}

#[derive(Default)]
pub(super) struct File {
    pub writer: u32,
    pub data: Vec<u8>,
    pub synced: usize,
    /// Where the last write ended. Only padding follows.
    pub written: usize,
    pub name_synced: bool,
}

/// The files and folders in a folder.
pub fn names_in<T>(by_path: &BTreeMap<String, T>, folder: &str) -> Vec<String> {
    let start = if folder.is_empty() { String::new() } else { format!("{folder}/") };
    let inside =
        by_path.range(start.clone()..).map_while(|(path, _)| path.strip_prefix(&start)?.split('/').next());
    BTreeSet::from_iter(inside).into_iter().map(str::to_owned).collect()
}

impl Files {
    pub fn new(is_bucket: bool) -> Self {
        Self { is_bucket, ..Self::default() }
    }

    /// The synced bytes of a file whose name is synced too.
    pub fn durable(&self, path: &str) -> Option<&[u8]> {
        self.by_path.get(path).filter(|file| file.name_synced).map(|file| &file.data[..file.synced])
    }

    pub fn paths(&self) -> impl Iterator<Item = &str> {
        self.by_path.keys().map(String::as_str)
    }

    /// What a reader would see now, synced or not.
    pub fn contents(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.by_path.iter().map(|(path, file)| (path.as_str(), file.data.as_slice()))
    }

    pub(super) fn sync_folder(&mut self, folder: &str) {
        let is_inside = |path: &str| path.rsplit_once('/').map_or("", |(parent, _)| parent) == folder;
        for (_, file) in self.by_path.iter_mut().filter(|(path, file)| !file.name_synced && is_inside(path)) {
            file.name_synced = true;
        }
        self.unlinked.retain(|path, _| !is_inside(path));
    }
}

impl World {
    /// Drops or tears what these dead processes left unsynced.
    pub fn lose_power(&self, struck: impl Fn(u32) -> bool) {
        let files = &mut *self.files.lock();
        files.powerless.extend((1..=self.newest_pid()).filter(|&pid| struck(pid)));
        files.by_path.retain(|_, file| file.name_synced || !struck(file.writer) || self.one_in(3));
        for (path, file) in &mut files.by_path {
            let unsynced = file.written.min(file.data.len()) - file.synced;
            if unsynced == 0 || !struck(file.writer) {
                continue;
            }
            let tear = file.synced + self.below(unsynced);
            match self.below(4) {
                0 => file.data.truncate(file.synced),
                1 => file.data.truncate(tear),
                2 => file.data[tear..file.synced + unsynced].fill(0),
                _ => file.data[file.synced..=tear].fill(0),
            }
            self.trace.event(format_args!("{path} is torn after byte {}", file.synced));
            self.trace.count("torn writes", 1);
        }
    }

    /// Every machine loses power at once, the mount's included, so that some removed files come back.
    pub fn black_out(&self) {
        self.trace.event(format_args!("everything loses power"));
        self.live_processes().iter().for_each(|process| process.kill());
        {
            let Files { by_path, unlinked, .. } = &mut *self.files.lock();
            by_path.extend(std::mem::take(unlinked).into_iter().filter(|_| self.one_in(2)));
        }
        self.lose_power(|_| true);
    }

    pub(super) fn newest_pid(&self) -> u32 {
        self.processes.lock().iter().flatten().map(|process| process.pid).max().unwrap_or(0)
    }
}
