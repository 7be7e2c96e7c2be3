//! The framing of logs and manifests: checksummed fragments of records, in blocks of 32 KiB.

use std::io::Read;

use crc32c::{crc32c, crc32c_append};

use super::coding::masked;
use super::{MAX_PIECE_BYTES, Problem, damaged, too_large};

const BLOCK_BYTES: usize = 32 << 10;
/// A checksum (u32), a length (u16) and a kind.
const HEADER_BYTES: usize = 7;
const SECTOR_BYTES: usize = 512;

const WHOLE: u8 = 1;
const FIRST: u8 = 2;
const MIDDLE: u8 = 3;
const LAST: u8 = 4;

/// A file that holds this one record.
pub fn frame(record: &[u8]) -> Vec<u8> {
    let fragments: Vec<_> = record.chunks(BLOCK_BYTES - HEADER_BYTES).collect();
    let mut file = Vec::with_capacity(record.len() + fragments.len() * HEADER_BYTES);
    for (index, fragment) in fragments.iter().enumerate() {
        let kind = match (index == 0, index + 1 == fragments.len()) {
            (true, true) => WHOLE,
            (true, false) => FIRST,
            (false, false) => MIDDLE,
            (false, true) => LAST,
        };
        file.extend(masked(crc32c_append(crc32c(&[kind]), fragment)));
        file.extend((fragment.len() as u16).to_le_bytes());
        file.push(kind);
        file.extend_from_slice(fragment);
    }
    file
}

pub struct Records<R> {
    file: R,
    block: Vec<u8>,
    /// Where `block` starts in the file, and how much of it has been used.
    start: u64,
    used: usize,
}

impl<R: Read> Records<R> {
    pub fn new(file: R) -> Self {
        Self { file, block: Vec::new(), start: 0, used: 0 }
    }

    /// `None` at the end, which may be a record that a crash left unfinished.
    pub fn read(&mut self) -> Result<Option<Vec<u8>>, Problem> {
        let mut begun: Option<Vec<u8>> = None;
        loop {
            while self.block.len() - self.used < HEADER_BYTES {
                if !self.next_block()? {
                    return Ok(None);
                }
            }
            let at = self.start + self.used as u64;
            let Some((kind, fragment)) = fragment(&self.block[self.used..]) else {
                return match self.is_torn_here()? {
                    true => Ok(None),
                    false => Err(damaged(format!("the record at byte {at} has a wrong checksum"))),
                };
            };
            self.used += HEADER_BYTES + fragment.len();
            match (kind, &mut begun) {
                (WHOLE, None) => return Ok(Some(fragment.to_vec())),
                (FIRST, None) => begun = Some(fragment.to_vec()),
                (MIDDLE | LAST, Some(record)) if record.len() > MAX_PIECE_BYTES => {
                    return Err(too_large("record"));
                }
                (MIDDLE | LAST, Some(record)) => record.extend_from_slice(fragment),
                _ => return Err(damaged(format!("the record at byte {at} is out of place"))),
            }
            if kind == LAST {
                return Ok(begun);
            }
        }
    }

    fn next_block(&mut self) -> Result<bool, Problem> {
        self.start += self.block.len() as u64;
        self.block.clear();
        self.used = 0;
        Ok((&mut self.file).take(BLOCK_BYTES as u64).read_to_end(&mut self.block)? > 0)
    }

    /// A crash ends a file early, or leaves zeros from a record's start or a sector's. All else is damage.
    fn is_torn_here(&mut self) -> Result<bool, Problem> {
        let rest = &self.block[self.used..];
        let end = self.used + HEADER_BYTES + usize::from(u16::from_le_bytes([rest[4], rest[5]]));
        let torn = match rest.iter().rposition(|&byte| byte != 0) {
            None => true,
            Some(last) => {
                let written = (self.used + last + 1).next_multiple_of(SECTOR_BYTES).min(self.block.len());
                written < end && end <= BLOCK_BYTES && !has_wrong_length(rest)
            }
        };
        while torn && self.next_block()? {
            if self.block.iter().any(|&byte| byte != 0) {
                return Ok(false);
            }
        }
        Ok(torn)
    }
}

/// The kind and the content of the fragment that `data` starts with, if it is intact.
fn fragment(data: &[u8]) -> Option<(u8, &[u8])> {
    let header = data.first_chunk::<HEADER_BYTES>().filter(|header| (WHOLE..=LAST).contains(&header[6]))?;
    let checked = data.get(6..HEADER_BYTES + usize::from(u16::from_le_bytes([header[4], header[5]])))?;
    (masked(crc32c(checked)) == header[..4]).then(|| (header[6], &checked[1..]))
}

/// Whether a fragment that seems cut short is whole at a shorter length, or has an intact one after it.
fn has_wrong_length(data: &[u8]) -> bool {
    let mut crc = 0;
    (HEADER_BYTES - 1..data.len()).any(|at| {
        crc = crc32c_append(crc, &data[at..=at]);
        masked(crc) == data[..4] || fragment(&data[at + 1..]).is_some()
    })
}
