//! A caller that has only the generated gRPC stubs: one request for each get or put.

use std::sync::Arc;

use bytes::Bytes;
use disco_adapters::{Error, Target};
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{GetRequest, PutRequest, RouteMap};
use futures::future::try_join_all;
use tonic::transport::Channel;

#[derive(Clone)]
pub struct Destination {
    pub addresses: Vec<String>,
    pub namespace: String,
    /// With it a call goes to its key's owner, and otherwise to any server. It is never refreshed.
    pub map: Option<Arc<RouteMap>>,
}

impl Destination {
    /// Opens a connection to each server.
    pub async fn connect(&self) -> Result<Unary, Error> {
        let stubs = self.addresses.iter().map(|address| KvClient::connect(format!("http://{address}")));
        let stubs = try_join_all(stubs).await.map_err(|error| Error::Failed(error.to_string()))?;
        Ok(Unary { stubs, destination: self.clone() })
    }

    fn owner(&self, key: &[u8]) -> Option<usize> {
        let map = self.map.as_ref()?;
        let owner = &map.shard(map.namespace(&self.namespace)?.token(key))?.server;
        self.addresses.iter().position(|address| address == owner)
    }
}

pub struct Unary {
    stubs: Vec<KvClient<Channel>>,
    destination: Destination,
}

impl Unary {
    fn stub(&self, key: &[u8]) -> KvClient<Channel> {
        self.stubs[self.destination.owner(key).unwrap_or_else(|| fastrand::usize(..self.stubs.len()))].clone()
    }
}

impl Target for Unary {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let namespace = self.destination.namespace.clone();
        let request = GetRequest { key: Bytes::copy_from_slice(key), namespace, ..Default::default() };
        let read = self
            .stub(key)
            .get(request)
            .await
            .map_err(|status| Error::Failed(status.to_string()))?
            .into_inner();
        Ok(read.found.then_some(read.value))
    }

    async fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        let (mut stub, namespace) = (self.stub(key), self.destination.namespace.clone());
        let [key, value] = [key, value].map(Bytes::copy_from_slice);
        let written = stub.put(PutRequest { key, value, namespace, ..Default::default() }).await;
        written.map(drop).map_err(|status| Error::Unknown(status.to_string()))
    }
}
