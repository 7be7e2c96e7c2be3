//! The stored value: what an engine holds for a key. Engines never look inside it.
//!
//! It is the version, in eight little-endian bytes, and then the user's bytes. No version has its top bit set, which
//! leaves that bit to say that a header comes between: a byte of flags, and a field for each flag that is set.

use bytes::{Buf, Bytes};
use disco_proto::ids::Version;

pub(crate) const VERSION_BYTES: usize = size_of::<u64>();
const HAS_HEADER: u64 = 1 << 63;
const HAS_DEADLINE: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record<V = Bytes> {
    pub version: Version,
    pub value: V,
    /// The shard time at which the key expires.
    pub deadline: Option<u64>,
}

impl Record {
    /// With no lifetime.
    pub fn plain(version: Version, value: Bytes) -> Self {
        Self { version, value, deadline: None }
    }

    pub fn encode(&self) -> Bytes {
        assert!(self.version.0 & HAS_HEADER == 0, "I6: a version has its top bit set");
        let Some(deadline) = self.deadline else {
            return [&self.version.0.to_le_bytes(), &self.value[..]].concat().into();
        };
        let version = (self.version.0 | HAS_HEADER).to_le_bytes();
        [&version[..], &[HAS_DEADLINE], &deadline.to_le_bytes(), &self.value].concat().into()
    }

    pub fn decode(mut stored: Bytes) -> Result<Self, &'static str> {
        let Record { version, value, deadline } = Record::parse(&stored)?;
        stored.advance(stored.len() - value.len());
        Ok(Self { version, value: stored, deadline })
    }
}

impl<'a> Record<&'a [u8]> {
    #[inline]
    pub fn parse(mut stored: &'a [u8]) -> Result<Self, &'static str> {
        let cut_short = |_| "a value is cut short";
        let version = stored.try_get_u64_le().map_err(cut_short)?;
        let deadline = match version & HAS_HEADER {
            0 => None,
            _ if stored.try_get_u8().map_err(cut_short)? == HAS_DEADLINE => {
                Some(stored.try_get_u64_le().map_err(cut_short)?)
            }
            _ => return Err("a value has a header that this version of DISCO does not know"),
        };
        Ok(Self { version: Version(version & !HAS_HEADER), value: stored, deadline })
    }
}

impl<V> Record<V> {
    /// What is left of its lifetime at the shard time `now`, as the protocol gives it: 0 if it has none.
    pub fn ttl_ms(&self, now: u64) -> u64 {
        // A deadline is rounded up by a millisecond.
        self.deadline.map_or(0, |deadline| deadline.saturating_sub(now + 1).max(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_released_bytes_stay() {
        let record = Record::plain(Version(1 << 32 | 2), "ab".into());
        assert_eq!(record.encode(), &b"\x02\0\0\0\x01\0\0\0ab"[..]);
        let expiring = Record { deadline: Some(7), ..record };
        assert_eq!(expiring.encode(), &b"\x02\0\0\0\x01\0\0\x80\x01\x07\0\0\0\0\0\0\0ab"[..]);
    }

    #[test]
    fn any_bytes_are_refused_or_encode_back_the_same() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..10_000 {
            let stored: Bytes = (0..rng.usize(..24)).map(|_| [1, rng.u8(..)][rng.usize(..2)]).collect();
            let is_plain = stored.get(7).is_some_and(|&top| top < 0x80);
            let has_deadline = stored.len() >= 17 && stored[8] == 1;
            let again = Record::decode(stored.clone()).ok().map(|record| record.encode());
            assert_eq!(again, (is_plain || has_deadline).then_some(stored));
        }
    }
}
