//! Small files of two lines: a JSON object with a format version, and its checksum.

use std::path::Path;

use bytes::Bytes;
use disco_proto::ids::Format;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::mount::Objects;
use crate::{Error, Result};

/// Several times the most namespaces and shards that a cluster can have.
const MAX_BYTES: usize = 4 << 20;
/// Sixteen hex digits and a newline.
const CHECKSUM_BYTES: usize = 17;

#[derive(Serialize, Deserialize)]
struct Tagged<T> {
    format: Format,
    #[serde(flatten)]
    content: T,
}

fn checksum_line(json: &[u8]) -> String {
    format!("{:016x}\n", xxh3_64(json))
}

pub fn encode(format: Format, content: &impl Serialize) -> Bytes {
    let json = format!("{}\n", serde_json::json!(Tagged { format, content }));
    format!("{json}{}", checksum_line(json.as_bytes())).into()
}

fn decode<T: DeserializeOwned>(data: &[u8], file: &Path) -> Result<T> {
    let (json, checksum) = data.split_at(data.len().saturating_sub(CHECKSUM_BYTES));
    if checksum != checksum_line(json).as_bytes() {
        return Err(Error::damaged(file.to_owned(), "its checksum is wrong"));
    }
    let unreadable = |error| Error::damaged(file.to_owned(), error);
    let tagged: Tagged<serde_json::Value> = serde_json::from_slice(json).map_err(unreadable)?;
    match tagged.format {
        format if format.is_known() => serde_json::from_value(tagged.content).map_err(unreadable),
        found => Err(Error::unknown_format(file, found.0, Format::NEWEST.0)),
    }
}

pub async fn read<T: DeserializeOwned>(mount: &Objects, path: &str) -> Result<T> {
    decode(&mount.read_whole(path, MAX_BYTES).await?, &mount.locate(path))
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    #[test]
    fn every_cut_and_every_flipped_bit_is_damage() {
        let (content, file) = (json!({"name": "two\nlines", "number": u64::MAX}), Path::new("file"));
        let data = encode(Format::NEWEST, &content);
        assert_eq!(decode::<Value>(&data, file).unwrap(), content);
        let is_damaged = |data: &[u8]| matches!(decode::<Value>(data, file), Err(Error::Damaged { .. }));
        for bit in 0..data.len() * 8 {
            let mut flipped = data.to_vec();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(is_damaged(&flipped) && is_damaged(&data[..bit / 8]), "bit {bit}");
        }
    }

    #[test]
    fn a_newer_format_is_refused_by_number() {
        let json = "{\"format\":3}\n";
        let data = format!("{json}{}", checksum_line(json.as_bytes()));
        let error = decode::<Value>(data.as_bytes(), Path::new("file")).unwrap_err();
        assert!(matches!(&error, Error::Refused(why) if why.contains("format 3")), "{error}");
    }
}
