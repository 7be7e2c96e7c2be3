//! Where a watch stands, and the text that its user keeps of that.

use std::fmt;
use std::str::FromStr;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use prost::Message;
use xxhash_rust::xxh3::xxh3_64;

use crate::limits::MAX_SHARDS;
use crate::v1::Failure;

/// The first byte. It also keeps the text from starting with `-`, which a command would take for an option.
const FORMAT: u8 = 1;
const CHECKSUM_BYTES: usize = 6;
const MAX_TEXT_BYTES: usize = 32 * MAX_SHARDS as usize;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Cursor {
    cluster_id: String,
    namespace_id: u32,
    /// By shard, in order: the version up to which the watch has had every change.
    positions: Vec<(u32, u64)>,
}

#[derive(Message)]
struct Stored {
    #[prost(string, tag = 1)]
    cluster_id: String,
    #[prost(uint32, tag = 2)]
    namespace_id: u32,
    /// For each shard: its id, and the two halves of its position, which are short by themselves.
    #[prost(uint32, repeated, tag = 3)]
    positions: Vec<u32>,
}

impl Cursor {
    /// `shards` are in order. Their positions are yet to be learnt.
    pub(super) fn new(cluster_id: &str, namespace_id: u32, shards: impl Iterator<Item = u32>) -> Self {
        Self {
            cluster_id: cluster_id.to_owned(),
            namespace_id,
            positions: shards.map(|id| (id, 0)).collect(),
        }
    }

    /// Takes the positions of a cursor that the user has kept.
    pub(super) fn resume(&mut self, kept: &Self) -> Result<(), Failure> {
        let refuse = |why| Failure::invalid(format!("the cursor is {why}; watch without it"));
        if kept.cluster_id != self.cluster_id {
            return Err(refuse("of another cluster"));
        }
        if kept.namespace_id != self.namespace_id {
            return Err(refuse("of another namespace, or of an earlier one with this name"));
        }
        for (shard, position) in &mut self.positions {
            *position = kept.position(*shard).ok_or_else(|| refuse("of a watch on other keys"))?;
        }
        Ok(())
    }

    pub fn positions(&self) -> &[(u32, u64)] {
        &self.positions
    }

    pub(super) fn shards(&self) -> Vec<u32> {
        self.positions.iter().map(|(shard, _)| *shard).collect()
    }

    pub(super) fn position(&self, shard: u32) -> Option<u64> {
        self.index_of(shard).map(|index| self.positions[index].1)
    }

    /// A position never goes back.
    #[inline]
    pub fn advance(&mut self, shard: u32, version: u64) {
        if let Some(index) = self.index_of(shard) {
            self.positions[index].1 = self.positions[index].1.max(version);
        }
    }

    #[inline]
    fn index_of(&self, shard: u32) -> Option<usize> {
        // Most watches cover one shard, or all.
        if self.positions.get(shard as usize).is_some_and(|(id, _)| *id == shard) {
            return Some(shard as usize);
        }
        self.positions.binary_search_by_key(&shard, |(shard, _)| *shard).ok()
    }
}

fn checksum(content: &[u8]) -> [u8; CHECKSUM_BYTES] {
    let [bytes @ .., _, _] = xxh3_64(content).to_le_bytes();
    bytes
}

impl fmt::Display for Cursor {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let numbers = |&(shard, version): &(u32, u64)| [shard, (version >> 32) as u32, version as u32];
        let stored = Stored {
            cluster_id: self.cluster_id.clone(),
            namespace_id: self.namespace_id,
            positions: self.positions.iter().flat_map(numbers).collect(),
        };
        let mut bytes = vec![FORMAT];
        stored.encode_raw(&mut bytes);
        bytes.extend(checksum(&bytes));
        formatter.write_str(&BASE64_URL_SAFE_NO_PAD.encode(bytes))
    }
}

/// What an editor or a shell adds around the text does no harm.
impl FromStr for Cursor {
    type Err = Failure;

    fn from_str(text: &str) -> Result<Self, Failure> {
        let damaged = || Failure::invalid("the cursor is damaged; give it whole, as a watch gave it");
        let text = text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '"'));
        let bytes =
            (text.len() <= MAX_TEXT_BYTES).then(|| BASE64_URL_SAFE_NO_PAD.decode(text).ok()).flatten();
        let bytes = bytes.ok_or_else(damaged)?;
        let content = bytes.split_last_chunk().filter(|(content, sum)| checksum(content) == **sum);
        let (&format, message) =
            content.and_then(|(content, _)| content.split_first()).ok_or_else(damaged)?;
        if format != FORMAT {
            return Err(Failure::invalid(format!(
                "the cursor has format {format}, and this version of DISCO reads format {FORMAT}; run a newer one"
            )));
        }
        let Stored { cluster_id, namespace_id, positions } =
            Stored::decode(message).map_err(|_| damaged())?;
        let (triples, rest) = positions.as_chunks();
        let position = |&[shard, high, low]: &[u32; 3]| (shard, u64::from(high) << 32 | u64::from(low));
        let positions: Vec<_> = triples.iter().map(position).collect();
        let is_whole = rest.is_empty() && positions.is_sorted_by(|a, b| a.0 < b.0);
        is_whole.then_some(Self { cluster_id, namespace_id, positions }).ok_or_else(damaged)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cursor(cluster_id: &str, namespace_id: u32, positions: &[(u32, u64)]) -> Cursor {
        Cursor { cluster_id: cluster_id.to_owned(), namespace_id, positions: positions.to_vec() }
    }

    #[test]
    fn a_cursor_of_the_first_format_stays_readable() {
        let (text, stored) =
            ("AQoCYzEQBxoGAAEFPwIAYRNp3xdi", cursor("c1", 7, &[(0, 1 << 32 | 5), (63, 2 << 32)]));
        assert_eq!(stored.to_string(), text);
        assert_eq!(format!("\u{feff}\"{text}\"\r\n").parse(), Ok(stored));
    }

    #[test]
    fn any_cursor_reads_back_and_any_damage_is_refused() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..500 {
            let positions = (0..[1, 64, MAX_SHARDS][rng.usize(..20) / 9]).map(|shard| (shard, rng.u64(..)));
            let whole = cursor("cluster", 1, &positions.collect::<Vec<_>>());
            let text = whole.to_string();
            assert_eq!(text.parse(), Ok(whole));
            let (before, after) = text.split_at(rng.usize(..text.len()));
            let changed = format!("{before}{}{}", rng.alphanumeric(), &after[1..]);
            for damaged in [before, &changed].into_iter().filter(|other| *other != text) {
                assert!(damaged.parse::<Cursor>().unwrap_err().message.contains("damaged"), "{damaged}");
            }
        }
    }

    #[test]
    fn a_cursor_resumes_only_where_it_has_every_position() {
        let resume = |kept: Cursor| {
            let mut fresh = Cursor::new("c1", 7, [3].into_iter());
            fresh.resume(&kept).map(|()| fresh.positions).map_err(|failure| failure.message)
        };
        assert_eq!(resume(cursor("c1", 7, &[(2, 8), (3, 9)])), Ok(vec![(3, 9)]));
        assert!(resume(cursor("c2", 7, &[(3, 9)])).unwrap_err().contains("another cluster"));
        assert!(resume(cursor("c1", 8, &[(3, 9)])).unwrap_err().contains("another namespace"));
        assert!(resume(cursor("c1", 7, &[(2, 8)])).unwrap_err().contains("other keys"));
    }
}
