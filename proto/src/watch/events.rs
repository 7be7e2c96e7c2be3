//! Events as a poll's reply packs them. `kv.proto` gives the layout.

use bytes::{Buf, BufMut, Bytes};

use crate::v1::{Event, EventKind, Failure};

const HAS_TTL: u8 = 128;
const HEADER_BYTES: usize = 17;

/// Puts, deletes and expiries, which are unpacked as they are taken.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Events(Bytes);

/// An [`Event`] whose key and value are borrowed.
#[derive(Clone, Copy)]
pub struct EventRef<'a> {
    pub kind: EventKind,
    pub shard: u32,
    pub version: u64,
    pub ttl_ms: u64,
    pub key: &'a [u8],
    pub value: &'a [u8],
}

impl<'a> EventRef<'a> {
    #[inline]
    pub fn pack(self, out: &mut Vec<u8>) {
        let mut header = [0; HEADER_BYTES];
        header[0] = self.kind as u8 | if self.ttl_ms > 0 { HAS_TTL } else { 0 };
        header[1..3].copy_from_slice(&(self.shard as u16).to_le_bytes());
        header[3..5].copy_from_slice(&(self.key.len() as u16).to_le_bytes());
        header[5..9].copy_from_slice(&(self.value.len() as u32).to_le_bytes());
        header[9..].copy_from_slice(&self.version.to_le_bytes());
        out.extend_from_slice(&header);
        if self.ttl_ms > 0 {
            out.put_u64_le(self.ttl_ms);
        }
        out.extend_from_slice(self.key);
        out.extend_from_slice(self.value);
    }

    /// `None` unless `packed` starts with a whole one.
    #[inline]
    fn take(packed: &mut &'a [u8]) -> Option<Self> {
        let (&[flags, a, b, c, d, e, f, g, h, version @ ..], mut rest) =
            packed.split_first_chunk::<HEADER_BYTES>()?;
        let ttl_ms = if flags & HAS_TTL == 0 { 0 } else { rest.try_get_u64_le().ok()? };
        let (key, rest) = rest.split_at_checked(u16::from_le_bytes([c, d]).into())?;
        let (value, rest) = rest.split_at_checked(u32::from_le_bytes([e, f, g, h]) as usize)?;
        let kinds = [EventKind::Put, EventKind::Delete, EventKind::Expire];
        let kind = kinds.into_iter().find(|&kind| kind as u8 == flags & !HAS_TTL)?;
        *packed = rest;
        Some(Self {
            kind,
            shard: u16::from_le_bytes([a, b]).into(),
            version: u64::from_le_bytes(version),
            ttl_ms,
            key,
            value,
        })
    }
}

impl Events {
    pub fn parse(packed: Bytes) -> Result<Self, Failure> {
        let mut rest = &packed[..];
        while EventRef::take(&mut rest).is_some() {}
        let unreadable = || Failure::invalid("a server sent events that this version cannot read");
        rest.is_empty().then(|| Self(packed.clone())).ok_or_else(unreadable)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    /// Takes none.
    #[inline]
    pub fn iter(&self) -> impl Iterator<Item = EventRef<'_>> {
        let mut rest = &self.0[..];
        std::iter::from_fn(move || EventRef::take(&mut rest))
    }
}

impl<'a> FromIterator<EventRef<'a>> for Events {
    fn from_iter<I: IntoIterator<Item = EventRef<'a>>>(events: I) -> Self {
        let mut packed = Vec::new();
        events.into_iter().for_each(|event| event.pack(&mut packed));
        Self(packed.into())
    }
}

impl Iterator for Events {
    type Item = Event;

    #[inline]
    fn next(&mut self) -> Option<Event> {
        let mut rest = &self.0[..];
        let EventRef { kind, shard, version, ttl_ms, key, value } = EventRef::take(&mut rest)?;
        let (key, value, taken) = (self.0.slice_ref(key), self.0.slice_ref(value), self.0.len() - rest.len());
        self.0.advance(taken);
        Some(Event { kind: kind.into(), key, value, version, shard, ttl_ms })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn events_read_back_and_are_refused_if_cut_short() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..1_000 {
            let mut event = |_| Event {
                kind: rng.i32(1..4),
                key: vec![7; rng.usize(1..300)].into(),
                value: vec![9; rng.usize(..300)].into(),
                version: rng.u64(..),
                shard: rng.u32(..1_024),
                ttl_ms: rng.u64(..) * rng.u64(..2),
            };
            let events: Vec<_> = (0..3).map(&mut event).collect();
            let borrowed = events.iter().map(|it @ Event { key, value, .. }| EventRef {
                kind: it.kind(),
                shard: it.shard,
                version: it.version,
                ttl_ms: it.ttl_ms,
                key,
                value,
            });
            let Events(packed) = borrowed.collect();
            assert_eq!(Vec::from_iter(Events::parse(packed.clone()).unwrap()), events);
            assert!(Events::parse(packed.slice(..packed.len() - rng.usize(1..=HEADER_BYTES))).is_err());
        }
    }
}
