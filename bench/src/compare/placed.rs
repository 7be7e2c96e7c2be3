//! A space whose keys lie in chosen shards, evenly.

use std::sync::Arc;

use bytes::Bytes;
use disco_adapters::{Connection, Error, Target};
use disco_load::{Control, Data, Options, PREFIX_BYTES, Report, Shape};

use super::Result;
use super::space::{Connect, Servers, Space, by_prefix};

pub struct Placed {
    pub space: Space,
    /// One for each shard.
    prefixes: Vec<String>,
}

impl Placed {
    /// Makes a new space in LOCALITY mode, and writes every key.
    pub async fn fill(servers: &Servers, shards: &[u32], shape: Shape) -> Result<Self> {
        let space = Space { servers: servers.new_space(by_prefix()).await?, shape };
        let shard_of = shard_finder(&space.servers).await?;
        let prefix_in = |&shard: &u32| {
            let mut prefixes = (0..1_000_000).map(|number| format!("{number:0PREFIX_BYTES$}"));
            prefixes
                .find(|prefix| shard_of(prefix.as_bytes()) == Some(shard))
                .ok_or("no prefix has that shard")
        };
        let placed = Self { prefixes: shards.iter().map(prefix_in).collect::<Result<_, _>>()?, space };
        disco_load::preload(&placed.connect()().await?, shape, &Control::default(), None).await?;
        Ok(placed)
    }

    pub async fn load(&self, options: Options, control: &Arc<Control>) -> Result<Report> {
        self.space.load_through(self.connect(), options, control).await
    }

    fn connect(&self) -> impl Connect<Prefixed> + use<> {
        let (access, shape, prefixes) =
            (self.space.servers.access.clone(), self.space.shape, self.prefixes.clone());
        async move || {
            Ok(Prefixed {
                store: access.connect().await?,
                data: Data::new(shape),
                prefixes: prefixes.clone(),
            })
        }
    }
}

/// Tells the shard of a key in the space of these servers.
pub async fn shard_finder(servers: &Servers) -> Result<impl Fn(&[u8]) -> Option<u32> + use<>> {
    let map = servers.route_map().await?;
    let namespace = map.namespace(servers.access.space()).ok_or("the route map lacks the space")?.clone();
    Ok(move |key: &[u8]| Some(map.shard(namespace.token(key))?.id))
}

struct Prefixed {
    store: Connection,
    data: Data,
    prefixes: Vec<String>,
}

impl Prefixed {
    fn full_key(&self, key: &[u8]) -> Vec<u8> {
        let number = self.data.number(key).unwrap_or_default() as usize;
        [self.prefixes[number % self.prefixes.len()].as_bytes(), key].concat()
    }
}

impl Target for Prefixed {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        self.store.get(&self.full_key(key)).await
    }

    async fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        self.store.put(&self.full_key(key), value).await
    }
}
