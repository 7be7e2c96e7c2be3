//! From a key to its token, and from a token to its shard.

use crate::after_prefix;
use crate::ids::Format;
use crate::v1::{Failure, Mode, Namespace, RangeRequest, RouteMap, ShardRoute};

/// The place of a routing key on the ring. Part of the protocol: it can never change.
pub fn token(namespace_id: u32, routing_key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64_with_seed(routing_key, namespace_id.into())
}

/// Where shard `index` starts when the ring is cut into `shards` equal parts.
pub fn first_token(index: u32, shards: u32) -> u64 {
    ((u128::from(index) << 64) / u128::from(shards)) as u64
}

/// A caller numbers its writes in this many series, each under a client id of its own.
pub const LANES: usize = 64;

/// Lanes follow the ring, so a write that waits for one shard does not keep the others remembering later ones.
pub fn lane(token: u64) -> usize {
    (token >> (u64::BITS - LANES.ilog2())) as usize
}

impl Namespace {
    /// The part of `key` that chooses its shard.
    pub fn routing_key<'k>(&self, key: &'k [u8]) -> &'k [u8] {
        self.routing_prefix(key).unwrap_or(key)
    }

    /// The routing key of every key that starts with `key`, if they all have the same.
    fn routing_prefix<'k>(&self, key: &'k [u8]) -> Option<&'k [u8]> {
        match self.mode() {
            Mode::Default | Mode::Write => None,
            Mode::Etcd => Some(&[]),
            Mode::Locality => key.get(..self.prefix_len as usize),
            Mode::Delimiter => {
                let width = self.delimiter.len().max(1);
                let past_next = |from: usize| {
                    Some(from + key[from..].windows(width).position(|part| part == self.delimiter)? + width)
                };
                (0..self.segments).try_fold(0, |from, _| past_next(from)).map(|end| &key[..end])
            }
        }
    }

    pub fn token(&self, key: &[u8]) -> u64 {
        token(self.id, self.routing_key(key))
    }

    /// The token that all keys of the range share, if they do. Such a range is one snapshot of one shard.
    pub fn range_token(&self, range: &RangeRequest) -> Option<u64> {
        if range.exact {
            return Some(self.token(&range.prefix));
        }
        let by_bounds = || {
            // With no end it may go to a server of format 1, which looks at the prefix alone.
            let end = range.span().end.filter(|_| !range.end.is_empty())?;
            let shared = self.routing_prefix(&range.start)?;
            after_prefix(shared).is_none_or(|past| end <= past).then_some(shared)
        };
        self.routing_prefix(&range.prefix).or_else(by_bounds).map(|shared| token(self.id, shared))
    }

    /// A token of each shard that may hold keys of the range.
    pub fn range_tokens(&self, range: &RangeRequest, map: &RouteMap) -> Vec<u64> {
        match self.range_token(range) {
            Some(token) => vec![token],
            None => map.shards.iter().map(|shard| shard.first_token).collect(),
        }
    }
}

impl RouteMap {
    /// Refuses `what`, a feature that a cluster of format 1 does not have (I13).
    pub fn require_format_2(&self, what: &str) -> Result<(), Failure> {
        match Format::from_wire(self.format).is_first() {
            true => Err(Failure::invalid(format!(
                "{what} needs format 2, and the cluster is at format 1; once every server runs this version, run \
                 `disco upgrade`"
            ))),
            false => Ok(()),
        }
    }

    /// The shard that holds `token`. `None` only for a map that does not cover the ring.
    pub fn shard(&self, token: u64) -> Option<&ShardRoute> {
        let after = self.shards.partition_point(|shard| shard.first_token <= token);
        self.shards.get(after.checked_sub(1)?)
    }

    /// The address of a shard's owner, which is empty while there is none.
    pub fn owner(&self, shard: u32) -> &str {
        self.shards.get(shard as usize).map_or("", |shard| &shard.server)
    }

    /// The namespace of this name, where an empty name means `default`.
    pub fn namespace(&self, name: &str) -> Option<&Namespace> {
        let name = if name.is_empty() { crate::DEFAULT_NAMESPACE } else { name };
        self.namespaces.iter().find(|namespace| namespace.name == name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tokens_equal_those_of_the_reference_xxh3() {
        assert_eq!(token(1, b"hello"), 0x74b07ed397a89e92);
        assert_eq!(token(7, b"users/42"), 0x7f32d6164abf6a86);
    }

    #[test]
    fn locality_routes_by_prefix_and_a_short_key_by_all_of_it() {
        let namespace = Namespace { id: 3, mode: Mode::Locality.into(), prefix_len: 4, ..Default::default() };
        assert_eq!(namespace.token(b"user1"), token(3, b"user"));
        assert_eq!(namespace.token(b"us"), token(3, b"us"));
        assert_eq!(namespace.range_token(&range("user", "", "")), Some(token(3, b"user")));
        assert_eq!(namespace.range_token(&range("use", "", "")), None);
    }

    fn range(prefix: &'static str, start: &'static str, end: &'static str) -> RangeRequest {
        RangeRequest { prefix: prefix.into(), start: start.into(), end: end.into(), ..Default::default() }
    }

    fn delimited(delimiter: &'static str, segments: u32) -> Namespace {
        let mode = Mode::Delimiter.into();
        Namespace { id: 3, mode, delimiter: delimiter.into(), segments, ..Default::default() }
    }

    #[test]
    fn a_routing_key_runs_through_the_nth_delimiter() {
        assert_eq!(delimited("/", 1).routing_key(b"acme/users/1"), b"acme/");
        assert_eq!(delimited("/", 2).routing_key(b"tenants/17/users/1"), b"tenants/17/");
        assert_eq!(delimited("/", 2).routing_key(b"tenants/17"), b"tenants/17");
        assert_eq!(delimited("::", 2).routing_key(b"a:::b::c"), b"a:::b::");
        let tenants = delimited("/", 1);
        let acme = Some(token(3, b"acme/"));
        assert_eq!(tenants.range_token(&range("acme/", "", "")), acme);
        assert_eq!(tenants.range_token(&range("", "acme/1", "acme/9")), acme);
        assert_eq!(tenants.range_token(&range("ac", "acme/", "acme0")), acme);
        for wider in [range("acme", "", ""), range("", "acme/1", "acme1"), range("", "acme", "acme/9")] {
            assert_eq!(tenants.range_token(&wider), None, "{wider:?}");
        }
    }

    #[test]
    fn every_key_of_a_range_with_a_token_has_that_token() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let (mut rng, mut checked) = (fastrand::Rng::with_seed(seed), 0);
        let mut word =
            |most| -> bytes::Bytes { (0..rng.usize(..=most)).map(|_| b"/0\xff"[rng.usize(..3)]).collect() };
        let by_length = Namespace { id: 3, mode: Mode::Locality.into(), prefix_len: 2, ..Default::default() };
        for namespace in
            [by_length, delimited("/", 1), delimited("/", 2), delimited("//", 1)].iter().cycle().take(8_000)
        {
            let range = RangeRequest { prefix: word(2), start: word(4), end: word(4), ..Default::default() };
            let Some(token) = namespace.range_token(&range) else { continue };
            for key in (0..50).map(|_| word(5)).filter(|key| range.span().contains(key)) {
                assert_eq!(namespace.token(&key), token, "{key:?} in {range:?}");
                checked += 1;
            }
        }
        assert!(checked > 1_000, "{checked}");
    }

    #[test]
    fn every_token_has_one_shard() {
        for count in [1, 2, 3, 7, 64, 1_000, 1_024] {
            let route = |id| ShardRoute { id, first_token: first_token(id, count), server: String::new() };
            let map = RouteMap { shards: (0..count).map(route).collect(), ..Default::default() };
            for id in 0..count {
                let first = first_token(id, count);
                assert_eq!(map.shard(first).unwrap().id, id);
                assert_eq!(map.shard(first.wrapping_sub(1)).unwrap().id, (id + count - 1) % count);
            }
        }
    }
}
