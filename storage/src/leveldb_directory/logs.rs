//! The writes that are only in a database's logs, in key order.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use super::Error;
use super::reader::open_file;
use crate::leveldb_format::records::Records;
use crate::leveldb_format::{Entry, Problem, batch};

/// Logs are unsorted and may be of any size, so they are read again for each window of keys of this size.
const WINDOW_BYTES: usize = 64 << 20;
/// What the window spends on an entry besides its bytes.
const ENTRY_BYTES: usize = 160;

pub struct Logs {
    files: Vec<PathBuf>,
    window_bytes: usize,
    window: Window,
}

#[derive(Default)]
struct Window {
    /// By key: the latest sequence number and value.
    entries: BTreeMap<Vec<u8>, (u64, Option<Vec<u8>>)>,
    bytes: usize,
    /// The least key that did not fit.
    end: Option<Vec<u8>>,
}

impl Window {
    fn add(&mut self, Entry { key, sequence, value }: Entry, limit: usize) {
        let size = |key_length: usize, value: &Option<Vec<u8>>| {
            ENTRY_BYTES + key_length + value.as_ref().map_or(0, Vec::len)
        };
        let is_outdated = self.entries.get(&key).is_some_and(|(later, _)| *later > sequence);
        if is_outdated || self.end.as_ref().is_some_and(|end| key >= *end) {
            return;
        }
        let key_length = key.len();
        self.bytes += size(key_length, &value);
        if let Some((_, replaced)) = self.entries.insert(key, (sequence, value)) {
            self.bytes -= size(key_length, &replaced);
        }
        while self.bytes > limit
            && self.entries.len() > 1
            && let Some((key, (_, value))) = self.entries.pop_last()
        {
            self.bytes -= size(key.len(), &value);
            self.end = Some(key);
        }
    }
}

impl Logs {
    /// Reads every log once, so that damage is found here.
    pub fn open(files: Vec<PathBuf>) -> Result<Self, Error> {
        Self::with_window(files, WINDOW_BYTES)
    }

    fn with_window(files: Vec<PathBuf>, window_bytes: usize) -> Result<Self, Error> {
        let mut logs = Self { files, window_bytes, window: Window::default() };
        logs.fill(&[]).map(|()| logs)
    }

    fn fill(&mut self, start: &[u8]) -> Result<(), Error> {
        self.window = Window::default();
        for file in &self.files {
            let add = |entry: Entry| {
                if entry.key[..] >= *start {
                    self.window.add(entry, self.window_bytes);
                }
            };
            read_log(file, add).map_err(Error::reading(file))?;
        }
        Ok(())
    }
}

fn read_log(file: &Path, mut visit: impl FnMut(Entry)) -> Result<(), Problem> {
    let mut records = Records::new(open_file(file)?);
    while let Some(record) = records.read()? {
        batch::decode(&record, &mut visit)?;
    }
    Ok(())
}

impl Iterator for Logs {
    type Item = Result<Entry, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.window.entries.is_empty() {
            let start = self.window.end.take()?;
            if let Err(error) = self.fill(&start) {
                return Some(Err(error));
            }
        }
        self.window.entries.pop_first().map(|(key, (sequence, value))| Ok(Entry { key, sequence, value }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::leveldb_format::records::frame;

    #[test]
    fn a_log_larger_than_the_window_gives_each_keys_last_write() {
        let (mut rng, mut model) = (fastrand::Rng::with_seed(1), BTreeMap::new());
        let mut record = [&1u64.to_le_bytes()[..], &2000u32.to_le_bytes()].concat();
        for sequence in 1..=2000 {
            let (key, value) = (rng.u8(..), rng.bool().then(|| vec![rng.u8(..); rng.usize(..100)]));
            record.extend([u8::from(value.is_some()), 1, key]);
            record.extend(value.iter().flat_map(|value| [&[value.len() as u8], &value[..]].concat()));
            model.insert(key, Entry { key: vec![key], sequence, value });
        }
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, frame(&record)).unwrap();
        for window_bytes in [1000, 10_000] {
            let logs = Logs::with_window(vec![file.path().to_owned()], window_bytes).unwrap();
            assert!(logs.window.bytes <= window_bytes && logs.window.end.is_some());
            assert!(logs.map(Result::unwrap).eq(model.values().cloned()));
        }
    }
}
