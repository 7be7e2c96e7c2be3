//! From a key to its token, and from a token to its shard.

use crate::v1::{Mode, Namespace, RouteMap, ShardRoute};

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
        match self.mode() {
            Mode::Locality => &key[..key.len().min(self.prefix_len as usize)],
            Mode::Default | Mode::Write => key,
        }
    }

    pub fn token(&self, key: &[u8]) -> u64 {
        token(self.id, self.routing_key(key))
    }

    /// The token that all keys with this prefix share, if they do. Such a range is one snapshot of one shard.
    pub fn range_token(&self, prefix: &[u8]) -> Option<u64> {
        (self.mode() == Mode::Locality && prefix.len() >= self.prefix_len as usize)
            .then(|| self.token(prefix))
    }
}

impl RouteMap {
    /// The shard that holds `token`. `None` only for a map that does not cover the ring.
    pub fn shard(&self, token: u64) -> Option<&ShardRoute> {
        let after = self.shards.partition_point(|shard| shard.first_token <= token);
        self.shards.get(after.checked_sub(1)?)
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
        assert_eq!(namespace.range_token(b"user"), Some(token(3, b"user")));
        assert_eq!(namespace.range_token(b"use"), None);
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
