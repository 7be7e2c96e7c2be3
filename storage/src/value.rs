//! The stored value: what an engine holds for a key. Engines never look inside it.
//!
//! It is the version, in eight little-endian bytes, and then the user's bytes. No version has its top bit set, which
//! leaves that bit to say that a header follows.

use bytes::{Buf, Bytes};
use disco_proto::ids::Version;

pub(crate) const VERSION_BYTES: usize = size_of::<u64>();
const HAS_HEADER: u64 = 1 << 63;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub version: Version,
    pub value: Bytes,
}

impl Record {
    pub fn encode(&self) -> Bytes {
        assert!(self.version.0 & HAS_HEADER == 0, "I6: a version has its top bit set");
        [&self.version.0.to_le_bytes(), &self.value[..]].concat().into()
    }

    pub fn decode(mut stored: Bytes) -> Result<Self, &'static str> {
        match stored.try_get_u64_le() {
            Ok(version) if version & HAS_HEADER == 0 => Ok(Self { version: Version(version), value: stored }),
            Ok(_) => Err("a value has a header that this version of DISCO does not know"),
            Err(_) => Err("a value is cut short"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_released_bytes_stay() {
        let record = Record { version: Version(1 << 32 | 2), value: "ab".into() };
        assert_eq!(record.encode(), &b"\x02\0\0\0\x01\0\0\0ab"[..]);
    }

    #[test]
    fn any_bytes_are_refused_or_encode_back_the_same() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..10_000 {
            let stored: Bytes = (0..rng.usize(..20)).map(|_| rng.u8(..)).collect();
            let is_plain = stored.get(7).is_some_and(|&top| top < 0x80);
            let again = Record::decode(stored.clone()).ok().map(|record| record.encode());
            assert_eq!(again, is_plain.then_some(stored));
        }
    }
}
