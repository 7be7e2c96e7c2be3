//! The coordinator's records, one by one and as a server's view. Each line is `folder/name`, a space and a record.

use std::fmt::Debug;
use std::sync::Arc;

use bytes::Bytes;
use disco_coordinator::backend::memory::Memory;
use disco_coordinator::backend::{Coordinator, Folder, Key, Op, Revision, Stored};
use disco_coordinator::records::{
    self, Config, Ledger, Master, Member, Namespaces, Record, Shard, Singleton,
};
use disco_coordinator::{BootClock, Follower, View};
use futures::FutureExt;

pub fn decode(data: &[u8]) -> bool {
    let coordinator = Memory::new();
    for (key, data) in data.split(|&byte| byte == b'\n').filter_map(parse_line) {
        let stored = Stored { data: data.clone(), revision: Revision::FIRST };
        match (key.folder, key.name.as_str()) {
            (Folder::Cluster, Config::NAME) => round_trip::<Config>(&key, &stored),
            (Folder::Cluster, Master::NAME) => round_trip::<Master>(&key, &stored),
            (Folder::Cluster, Ledger::NAME) => round_trip::<Ledger>(&key, &stored),
            (Folder::Cluster, _) => round_trip::<Namespaces>(&key, &stored),
            (Folder::Members, _) => round_trip::<Member>(&key, &stored),
            (Folder::Shards, _) => round_trip::<Shard>(&key, &stored),
        }
        // A bad name or a repeated one is refused, and the record left out.
        coordinator.commit(vec![Op::Create(key, data)]).now_or_never().expect("memory never waits").ok();
    }
    view(&coordinator).now_or_never().expect("memory never waits").is_some()
}

fn parse_line(line: &[u8]) -> Option<(Key, Bytes)> {
    let (path, record) = line.split_at(line.iter().position(|&byte| byte == b' ')?);
    let (folder, name) = str::from_utf8(path).ok()?.split_once('/')?;
    let folder = Folder::ALL.into_iter().find(|known| known.name() == folder)?;
    Some((Key { folder, name: name.to_owned() }, Bytes::copy_from_slice(record)))
}

fn round_trip<T: Record + Debug + PartialEq>(key: &Key, stored: &Stored) {
    match T::decode(key, stored) {
        Ok(read) => {
            let written = Stored { data: read.record.encode(), revision: read.revision };
            assert_eq!(T::decode(key, &written), Ok(read));
        }
        Err(error) => assert!(error.to_string().contains(&key.name), "{error}"),
    }
}

async fn view(coordinator: &Memory) -> Option<View> {
    let config = records::read::<Config>(coordinator, &Config::key()).await.ok()??.record;
    let view = Follower::new(coordinator, &config, Arc::new(BootClock)).next().await.ok()?;
    assert_eq!(view.shards.len(), config.shards as usize);
    // Servers index by shard and divide the lease into periods.
    assert!(!view.shards.is_empty() && !config.lease().is_zero(), "{config:?}");
    Some(view)
}
