//! Clients and data for tests.

use disco_client::{Batch, Client, Entry, Error, ErrorKind, Mode, NamespaceOptions, Range};
use disco_testbed::cluster::Cluster;
use futures::stream::{self, StreamExt, TryStreamExt};

pub async fn connect(cluster: &Cluster) -> Client {
    Client::builder().endpoints(cluster.endpoints()).connect().await.unwrap()
}

/// The namespaces `default`, `locality` (by the first 4 bytes) and `write`.
pub async fn in_every_mode(client: &Client) -> [Client; 3] {
    let locality =
        client.create_namespace("locality", NamespaceOptions::new(Mode::Locality).prefix_len(4)).await;
    let write = client.create_namespace("write", NamespaceOptions::new(Mode::Write)).await;
    [client.clone(), locality.unwrap(), write.unwrap()]
}

/// Routes by the key through its second `/`.
pub async fn by_tenant(client: &Client) -> Client {
    let options = NamespaceOptions::new(Mode::Locality).delimiter("/").segments(2);
    client.create_namespace("tenants", options).await.unwrap()
}

/// Stores `count` keys that start with `prefix`, and returns them in order.
pub async fn fill(client: &Client, prefix: &str, count: usize, value_bytes: usize) -> Vec<String> {
    let keys: Vec<_> = (0..count).map(|number| format!("{prefix}{number:06}")).collect();
    let value = vec![b'v'; value_bytes];
    let puts = stream::iter(&keys).map(|key| client.put(key, &value)).buffer_unordered(128);
    puts.try_collect::<Vec<_>>().await.unwrap();
    keys
}

/// Stores 15,000 small keys under `tenants/N/`, in a LOCALITY namespace. Returns their size with their values.
pub async fn fill_tenants(client: &Client) -> u64 {
    let key = |tenant, number| format!("tenants/{tenant:03}/{number:03}");
    let batch = |tenant| (0..100).fold(Batch::new(), |batch, number| batch.put(key(tenant, number), "value"));
    let writes = stream::iter(0..150).map(|tenant| client.batch(batch(tenant))).buffer_unordered(16);
    writes.try_collect::<Vec<_>>().await.unwrap();
    15_000 * (key(0, 0) + "value").len() as u64
}

pub async fn read_all(client: &Client, range: Range) -> Vec<Entry> {
    client.get_range(range).try_collect().await.unwrap()
}

/// The number of the server that owns `key`.
pub async fn owner_of(cluster: &Cluster, client: &Client, key: &str) -> usize {
    let owner = client.locate(key).await.unwrap().server.unwrap();
    cluster.endpoints().iter().position(|address| *address == owner).unwrap()
}

#[track_caller]
pub fn assert_invalid<T>(result: Result<T, Error>, cause: &str) {
    let error = result.err().unwrap_or_else(|| panic!("wanted a refusal with {cause:?}"));
    assert!(error.kind() == ErrorKind::Invalid && error.to_string().contains(cause), "{error:?}");
}
