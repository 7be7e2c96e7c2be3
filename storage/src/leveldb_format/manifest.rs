//! The file that says which tables and logs make up a database.

use std::collections::BTreeMap;
use std::io::Read;

pub use super::coding::TaggedKey;
use super::coding::{number, put_number, put_string, string};
use super::records::{self, Records};
use super::{Problem, damaged};

pub const BYTEWISE: &str = "leveldb.BytewiseComparator";
pub const LEVELS: u64 = 7;
/// The manifest of every database that DISCO writes. Tables are numbered after it.
pub const NAME: &str = "MANIFEST-000001";
const FIRST_TABLE: u64 = 2;

const COMPARATOR: u64 = 1;
const LOG: u64 = 2;
const NEXT_FILE: u64 = 3;
const LAST_SEQUENCE: u64 = 4;
const COMPACTION_CURSOR: u64 = 5;
const REMOVED_TABLE: u64 = 6;
const ADDED_TABLE: u64 = 7;
const PREVIOUS_LOG: u64 = 9;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listing {
    pub level: u64,
    pub number: u64,
    pub size: u64,
    pub smallest: TaggedKey,
    pub largest: TaggedKey,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Manifest {
    /// The oldest log that is not in the tables yet, or 0.
    pub log: u64,
    /// One more such log, in databases of early versions, or 0.
    pub previous_log: u64,
    pub next_file: u64,
    pub last_sequence: u64,
    /// For each level, the key after which its next compaction starts.
    pub cursors: BTreeMap<u64, Vec<u8>>,
    pub tables: Vec<Listing>,
}

impl Default for Manifest {
    fn default() -> Self {
        let (cursors, tables) = Default::default();
        Self { log: 0, previous_log: 0, next_file: FIRST_TABLE, last_sequence: 0, cursors, tables }
    }
}

impl Manifest {
    /// Applies the file's edits in turn.
    pub fn read(file: impl Read) -> Result<Self, Problem> {
        let (mut records, mut cursors, mut tables) = (Records::new(file), BTreeMap::new(), BTreeMap::new());
        let (mut log, mut previous_log, mut next_file, mut last_sequence) = (None, 0, None, None);
        while let Some(edit) = records.read()? {
            let (input, mut added) = (&mut &edit[..], Vec::new());
            while !input.is_empty() {
                match number(input)? {
                    COMPARATOR => check_comparator(string(input)?)?,
                    LOG => log = Some(number(input)?),
                    PREVIOUS_LOG => previous_log = number(input)?,
                    NEXT_FILE => next_file = Some(number(input)?),
                    LAST_SEQUENCE => last_sequence = Some(number(input)?),
                    COMPACTION_CURSOR => drop(cursors.insert(level(input)?, string(input)?.to_vec())),
                    REMOVED_TABLE => drop(tables.remove(&(level(input)?, number(input)?))),
                    ADDED_TABLE => added.push(Listing {
                        level: level(input)?,
                        number: number(input)?,
                        size: number(input)?,
                        smallest: TaggedKey::decode(string(input)?)?,
                        largest: TaggedKey::decode(string(input)?)?,
                    }),
                    tag => {
                        let problem = format!("it has a field ({tag}) that LevelDB lacks, as RocksDB's do");
                        return Err(Problem::Unsupported(problem));
                    }
                }
            }
            tables.extend(added.into_iter().map(|table| ((table.level, table.number), table)));
        }
        let (Some(log), Some(next_file), Some(last_sequence)) = (log, next_file, last_sequence) else {
            return Err(damaged("it is cut short"));
        };
        let tables = tables.into_values().collect();
        Ok(Self { log, previous_log, next_file, last_sequence, cursors, tables })
    }

    pub fn to_file(&self) -> Vec<u8> {
        let mut edit = Vec::new();
        let mut put = |numbers: &[u64], strings: &[&[u8]]| {
            numbers.iter().for_each(|&number| put_number(number, &mut edit));
            strings.iter().for_each(|string| put_string(string, &mut edit));
        };
        put(&[COMPARATOR], &[BYTEWISE.as_bytes()]);
        put(&[LOG, self.log, PREVIOUS_LOG, self.previous_log], &[]);
        put(&[NEXT_FILE, self.next_file, LAST_SEQUENCE, self.last_sequence], &[]);
        for (&level, key) in &self.cursors {
            put(&[COMPACTION_CURSOR, level], &[key]);
        }
        for Listing { level, number, size, smallest, largest } in &self.tables {
            put(&[ADDED_TABLE, *level, *number, *size], &[&smallest.encode(), &largest.encode()]);
        }
        records::frame(&edit)
    }
}

/// What `CURRENT` holds in every database that DISCO writes.
pub fn current() -> Vec<u8> {
    format!("{NAME}\n").into_bytes()
}

/// The first level that holds this much without calling for a compaction.
pub fn level_for(bytes: u64) -> u64 {
    (1..LEVELS).find(|&level| bytes < 10u64.pow(level as u32) << 20).unwrap_or(LEVELS - 1)
}

/// Deals tables into the fewest sorted runs, so that within a run no two share a key.
pub fn runs<'a>(tables: impl IntoIterator<Item = &'a Listing>) -> Vec<Vec<&'a Listing>> {
    let mut tables: Vec<_> = tables.into_iter().collect();
    tables.sort_by(|a, b| a.smallest.key.cmp(&b.smallest.key));
    let mut runs: Vec<Vec<&Listing>> = Vec::new();
    for table in tables {
        match runs.iter_mut().find(|run| run.last().is_some_and(|last| last.largest.key < table.smallest.key))
        {
            Some(run) => run.push(table),
            None => runs.push(vec![table]),
        }
    }
    runs
}

fn level(input: &mut &[u8]) -> Result<u64, Problem> {
    Some(number(input)?)
        .filter(|&level| level < LEVELS)
        .ok_or_else(|| damaged("it names a level past the last"))
}

fn check_comparator(name: &[u8]) -> Result<(), Problem> {
    if name == BYTEWISE.as_bytes() {
        return Ok(());
    }
    let name = name[..name.len().min(200)].escape_ascii();
    Err(Problem::Unsupported(format!(
        "its keys are ordered by the custom comparator \"{name}\", and only {BYTEWISE} is supported"
    )))
}
