//! TLS with nothing above it, for what our client would not send.

use std::io;
use std::sync::Arc;

use disco_client::wire;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;
use tokio_rustls::rustls::{ClientConfig, SupportedProtocolVersion};

use super::secrets;
use crate::harness::TestCluster;

/// Trusts the cluster, and shows no certificate.
pub fn config(cluster: &TestCluster, version: &'static SupportedProtocolVersion) -> ClientConfig {
    ClientConfig::builder_with_provider(wire::crypto_provider())
        .with_protocol_versions(&[version])
        .unwrap()
        .with_root_certificates(wire::authorities(&secrets(cluster).ca).unwrap())
        .with_no_client_auth()
}

pub async fn connect(config: ClientConfig, address: &str) -> io::Result<TlsStream<TcpStream>> {
    let socket = TcpStream::connect(address).await?;
    TlsConnector::from(Arc::new(config)).connect("127.0.0.1".try_into().unwrap(), socket).await
}
