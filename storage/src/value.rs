//! The stored value: what an engine holds for a key. Engines never look inside it.
//!
//! It is the version, in eight little-endian bytes, and then the user's bytes. No version has its top bit set, which
//! leaves that bit to say that a header comes between: a byte of flags, and a field for each flag that is set.

use bytes::{Buf, Bytes};
use disco_proto::ids::Version;

use crate::revisions::Meta;

pub(crate) const VERSION_BYTES: usize = size_of::<u64>();
const HAS_HEADER: u64 = 1 << 63;
const HAS_DEADLINE: u8 = 1;
/// Never with a deadline: such a key expires with its lease.
const HAS_META: u8 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record<V = Bytes> {
    pub version: Version,
    pub value: V,
    /// The shard time at which the key expires.
    pub deadline: Option<u64>,
    /// In a namespace in mode etcd.
    pub meta: Option<Meta>,
}

impl Record {
    /// With no lifetime.
    pub fn plain(version: Version, value: Bytes) -> Self {
        Self { version, value, deadline: None, meta: None }
    }

    pub fn encode(&self) -> Bytes {
        assert!(self.version.0 & HAS_HEADER == 0, "I6: a version has its top bit set");
        let with_header = |flag, fields: &[u8]| {
            [&(self.version.0 | HAS_HEADER).to_le_bytes()[..], &[flag], fields, &self.value].concat().into()
        };
        match (self.deadline, self.meta) {
            (None, None) => [&self.version.0.to_le_bytes(), &self.value[..]].concat().into(),
            (Some(deadline), _) => with_header(HAS_DEADLINE, &deadline.to_le_bytes()),
            (None, Some(Meta { created, modified, puts, lease })) => {
                with_header(HAS_META, [created, modified, puts, lease].map(i64::to_le_bytes).as_flattened())
            }
        }
    }

    pub fn decode(mut stored: Bytes) -> Result<Self, &'static str> {
        let Record { version, value, deadline, meta } = Record::parse(&stored)?;
        stored.advance(stored.len() - value.len());
        Ok(Self { version, value: stored, deadline, meta })
    }
}

impl<'a> Record<&'a [u8]> {
    #[inline]
    pub fn parse(mut stored: &'a [u8]) -> Result<Self, &'static str> {
        let cut_short = |_| "a value is cut short";
        let version = stored.try_get_u64_le().map_err(cut_short)?;
        let flags =
            (version & HAS_HEADER != 0).then(|| stored.try_get_u8()).transpose().map_err(cut_short)?;
        let mut field = || stored.try_get_i64_le().map_err(cut_short);
        let (deadline, meta) = match flags {
            None => (None, None),
            Some(HAS_DEADLINE) => (Some(field()? as u64), None),
            Some(HAS_META) => {
                (None, Some(Meta { created: field()?, modified: field()?, puts: field()?, lease: field()? }))
            }
            Some(_) => return Err("a value has a header that this version of DISCO does not know"),
        };
        Ok(Self { version: Version(version & !HAS_HEADER), value: stored, deadline, meta })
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
        let meta = Some(Meta { created: 3, modified: 4, puts: 5, lease: -1 });
        let fields =
            b"\x03\0\0\0\0\0\0\0\x04\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0\xff\xff\xff\xff\xff\xff\xff\xff";
        let revised = [&b"\x02\0\0\0\x01\0\0\x80\x02"[..], fields, b"ab"].concat();
        assert_eq!(Record { meta, ..record.clone() }.encode(), revised);
        let expiring = Record { deadline: Some(7), ..record };
        assert_eq!(expiring.encode(), &b"\x02\0\0\0\x01\0\0\x80\x01\x07\0\0\0\0\0\0\0ab"[..]);
    }

    #[test]
    fn any_bytes_are_refused_or_encode_back_the_same() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..10_000 {
            let stored: Bytes = (0..rng.usize(..48)).map(|_| [1, 2, rng.u8(..)][rng.usize(..3)]).collect();
            let is_plain = stored.get(7).is_some_and(|&top| top < 0x80);
            let has_header = matches!((stored.len(), stored.get(8)), (17.., Some(1)) | (41.., Some(2)));
            let again = Record::decode(stored.clone()).ok().map(|record| record.encode());
            assert_eq!(again, (is_plain || has_header).then_some(stored));
        }
    }
}
