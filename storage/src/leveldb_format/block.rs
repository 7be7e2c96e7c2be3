//! A block's pairs of a key and a value. Each key is stored as its difference from the one before, except at a
//! restart, where it is whole.

use bytes::Bytes;

use super::coding::{number, take};
use super::compression::decompress;
use super::table::TRAILER_BYTES;
use super::{Problem, damaged};

#[derive(Default)]
pub struct Block {
    pairs: Bytes,
    /// The offset of each restart, in four bytes.
    restarts: Bytes,
    used: usize,
    pub key: Vec<u8>,
}

impl Block {
    /// From what [`Handle::read`](super::table::Handle::read) has verified.
    pub fn new(mut stored: Bytes) -> Result<Self, Problem> {
        let cut_short = || damaged("a block is cut short");
        let trailer = stored.split_off(stored.len().checked_sub(TRAILER_BYTES).ok_or_else(cut_short)?);
        let mut pairs = decompress(trailer[0], stored)?;
        let count = pairs.last_chunk().map(|&count| u32::from_le_bytes(count) as usize);
        let end = count.and_then(|count| pairs.len().checked_sub(count.checked_add(1)?.checked_mul(4)?));
        let mut restarts = pairs.split_off(end.ok_or_else(cut_short)?);
        restarts.truncate(restarts.len() - 4);
        Ok(Self { pairs, restarts, ..Self::default() })
    }

    /// Moves `key` to the next pair's, and returns its value.
    pub fn advance(&mut self) -> Result<Option<Bytes>, Problem> {
        let input = &mut self.pairs.get(self.used..).ok_or_else(|| damaged("a restart is past its block"))?;
        if input.is_empty() {
            return Ok(None);
        }
        let (shared, added, value_length) = (number(input)?, number(input)?, number(input)?);
        if shared > self.key.len() as u64 {
            return Err(damaged("a key shares more than the one before it has"));
        }
        self.key.truncate(shared as usize);
        self.key.extend_from_slice(take(input, added)?);
        let value = self.pairs.slice_ref(take(input, value_length)?);
        self.used = self.pairs.len() - input.len();
        Ok(Some(value))
    }

    pub fn restarts(&self) -> usize {
        self.restarts.len() / 4
    }

    fn offset_of(&self, restart: usize) -> usize {
        let offset = self.restarts.get(restart * 4..).and_then(<[u8]>::first_chunk);
        offset.map_or(self.pairs.len(), |&offset| u32::from_le_bytes(offset) as usize)
    }

    fn restart_at(&mut self, restart: usize) {
        self.used = self.offset_of(restart);
        self.key.clear();
    }

    /// How many restarts have a key for which `is_before` holds. Those must be the first ones.
    pub fn restarts_before(&mut self, is_before: impl Fn(&[u8]) -> bool) -> Result<usize, Problem> {
        let (mut low, mut high) = (0, self.restarts());
        while low < high {
            let middle = low.midpoint(high);
            self.restart_at(middle);
            match self.advance()?.is_some() && is_before(&self.key) {
                true => low = middle + 1,
                false => high = middle,
            }
        }
        Ok(low)
    }

    /// The pairs from this restart up to the next.
    pub fn pairs_at(&mut self, restart: usize) -> Result<Vec<(Vec<u8>, Bytes)>, Problem> {
        self.restart_at(restart);
        let mut pairs = Vec::new();
        while self.used < self.offset_of(restart + 1)
            && let Some(value) = self.advance()?
        {
            pairs.push((self.key.clone(), value));
        }
        Ok(pairs)
    }
}
