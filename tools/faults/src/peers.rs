//! Reaches other servers through proxies of this server's own, so that one pair can be cut apart.

use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use disco_proto::internal::{
    HeartbeatRequest, HeartbeatResponse, LoadRequest, LoadResponse, ReadRequest, SizesRequest, SizesResponse,
};
use disco_proto::v1::Failure;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;

use disco_server::{Chunks, Peers, Undelivered};

pub struct ProxiedPeers {
    pub real: Arc<dyn Peers>,
    pub port_offset: u16,
}

impl ProxiedPeers {
    fn proxy_of(&self, address: &str) -> String {
        let Ok(mut proxy) = address.parse::<SocketAddr>() else { return address.to_owned() };
        proxy.set_port(proxy.port().saturating_add(self.port_offset));
        proxy.to_string()
    }
}

#[async_trait]
impl Peers for ProxiedPeers {
    async fn heartbeat(&self, address: &str, request: HeartbeatRequest) -> Result<HeartbeatResponse, String> {
        self.real.heartbeat(&self.proxy_of(address), request).await
    }

    async fn forward(
        &self,
        address: &str,
        namespace_id: u32,
        operation: Operation,
    ) -> Result<Outcome, Undelivered> {
        self.real.forward(&self.proxy_of(address), namespace_id, operation).await
    }

    async fn scan(&self, address: &str, request: ReadRequest) -> Result<Chunks, Failure> {
        self.real.scan(&self.proxy_of(address), request).await
    }

    async fn count(&self, address: &str, request: ReadRequest) -> Result<u64, Failure> {
        self.real.count(&self.proxy_of(address), request).await
    }

    async fn sizes(&self, address: &str, request: SizesRequest) -> Result<SizesResponse, String> {
        self.real.sizes(&self.proxy_of(address), request).await
    }

    async fn load(&self, address: &str, request: LoadRequest) -> Result<LoadResponse, String> {
        self.real.load(&self.proxy_of(address), request).await
    }

    fn keep_only(&self, addresses: &[String]) {
        self.real.keep_only(&addresses.iter().map(|address| self.proxy_of(address)).collect::<Vec<_>>());
    }
}
