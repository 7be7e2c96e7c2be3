//! The numbers, strings, keys and checksums that all of LevelDB's files share.

use prost::encoding::decode_varint;
pub use prost::encoding::encode_varint as put_number;

use super::{Problem, damaged};

pub const DELETE: u8 = 0;
pub const PUT: u8 = 1;

pub fn number(input: &mut &[u8]) -> Result<u64, Problem> {
    decode_varint(input).map_err(|_| damaged("a number is cut short"))
}

pub fn take<'a>(input: &mut &'a [u8], length: u64) -> Result<&'a [u8], Problem> {
    let taken = usize::try_from(length).ok().and_then(|length| input.split_off(..length));
    taken.ok_or_else(|| damaged("a string is cut short"))
}

pub fn string<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], Problem> {
    let length = number(input)?;
    take(input, length)
}

pub fn put_string(string: &[u8], output: &mut Vec<u8>) {
    put_number(string.len() as u64, output);
    output.extend_from_slice(string);
}

/// A CRC-32C in the form that LevelDB stores.
pub fn masked(crc: u32) -> [u8; 4] {
    crc.rotate_right(15).wrapping_add(0xa282_ead8).to_le_bytes()
}

/// The key of an encoded [`TaggedKey`].
pub fn untagged(tagged: &[u8]) -> &[u8] {
    &tagged[..tagged.len().saturating_sub(8)]
}

/// A key as tables and manifests hold it: followed by its sequence number and kind.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TaggedKey {
    pub key: Vec<u8>,
    pub sequence: u64,
    pub is_put: bool,
}

impl TaggedKey {
    pub fn decode(tagged: &[u8]) -> Result<Self, Problem> {
        match tagged.split_last_chunk::<8>() {
            Some((key, tag @ [DELETE | PUT, ..])) => {
                Ok(Self { key: key.to_vec(), sequence: u64::from_le_bytes(*tag) >> 8, is_put: tag[0] == PUT })
            }
            _ => Err(damaged("a key is neither a put nor a delete")),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        [&self.key[..], &(self.sequence << 8 | u64::from(self.is_put)).to_le_bytes()].concat()
    }
}
