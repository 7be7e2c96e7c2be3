//! Calls of DISCO's own client, for experiments that `disco bench` has no workload for.

use bytes::Bytes;
use disco_client::{Client, Range};
use futures::TryStreamExt;

use super::Result;

/// Keys that sort by their numbers.
pub fn numbered(number: u64) -> String {
    format!("{number:012}")
}

pub async fn put_all(
    client: &Client,
    keys: impl Iterator<Item = impl AsRef<[u8]>>,
    value: &[u8],
) -> Result<()> {
    let outcomes = client.put_many(keys.map(|key| (key, value))).await?;
    Ok(outcomes.into_iter().try_for_each(|outcome| outcome.map(drop))?)
}

pub async fn keys_of(client: &Client, range: Range) -> Result<Vec<Bytes>> {
    Ok(client.get_range(range).map_ok(|entry| entry.key).try_collect().await?)
}
