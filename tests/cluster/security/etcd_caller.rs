//! Calls the etcd port, in gRPC and through the JSON gateway, with whatever credentials a test gives it.

use std::sync::Arc;

use disco_client::wire::{self, Channel, Io};
use disco_client::{Client, Mode, NamespaceOptions};
use disco_etcd::METHODS;
use disco_etcd::messages::watch_request::RequestUnion;
use disco_etcd::messages::{WatchCreateRequest, WatchRequest};
use disco_testbed::wait::MAX_WAIT;
use futures::{Stream, stream};
use prost::Message;
use serde_json::Value;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::version::TLS13;
use tonic::client::Grpc;
use tonic::{Request, Status, Streaming};
use tonic_prost::ProstCodec;

use super::{anonymous, secrets, tls};
use crate::harness::TestCluster;

pub async fn create_namespaces(cluster: &TestCluster, names: &[&str]) {
    let admin = cluster.client().connect().await.unwrap();
    for name in names {
        admin.create_namespace(name, NamespaceOptions::new(Mode::Etcd)).await.unwrap();
    }
}

pub fn watch_everything() -> WatchRequest {
    let create = WatchCreateRequest { range_end: vec![0].into(), ..Default::default() };
    WatchRequest { request_union: Some(RequestUnion::CreateRequest(create)) }
}

/// Clones share their connection of gRPC. Each call of the gateway has its own.
#[derive(Clone)]
pub struct EtcdCaller {
    address: String,
    channel: Channel,
    /// `None` for plain text.
    tls: Option<ClientConfig>,
    token: Option<String>,
}

impl EtcdCaller {
    pub fn plain_text(cluster: &TestCluster) -> Self {
        let address = cluster.etcd_address(0);
        let channel = Client::builder().dialer().unwrap().channel(&address).unwrap();
        Self { address, channel, tls: None, token: None }
    }

    /// Speaks TLS, and shows a certificate if it has a `common_name`.
    pub fn new(cluster: &TestCluster, common_name: Option<&str>) -> Self {
        let (mut builder, mut config) = (anonymous(cluster), tls::config(cluster, &TLS13));
        config.alpn_protocols = vec![b"http/1.1".to_vec()];
        if let Some(name) = common_name {
            let (certificate, key) = secrets(cluster).client_authority.issue_client(name).unwrap();
            builder = builder.client_cert(&certificate, &key);
            let (chain, key) = (wire::certificates(&certificate).unwrap(), wire::private_key(&key).unwrap());
            let pair = CertifiedKey::from_der(chain, key, &wire::crypto_provider()).unwrap();
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(pair));
        }
        let plain = Self::plain_text(cluster);
        Self {
            channel: builder.dialer().unwrap().channel(&plain.address).unwrap(),
            tls: Some(config),
            ..plain
        }
    }

    /// Sends this where etcd's clients send what Authenticate gave them.
    pub fn with_token(&self, token: &str) -> Self {
        Self { token: Some(token.to_owned()), ..self.clone() }
    }

    /// Here and below, a method is named by its path in the gateway, such as `kv/put`.
    pub async fn stream<M: Message + 'static, R: Message + Default + 'static>(
        &self,
        method: &str,
        requests: impl Stream<Item = M> + Send + 'static,
    ) -> Result<Streaming<R>, Status> {
        let path = METHODS.iter().find(|known| known.json_path == method).expect(method).path;
        let (mut grpc, mut request) = (Grpc::new(self.channel.clone()), Request::new(requests));
        if let Some(token) = &self.token {
            request.metadata_mut().insert("token", token.parse().unwrap());
        }
        grpc.ready().await.unwrap();
        Ok(grpc.streaming(request, path.parse().unwrap(), ProstCodec::default()).await?.into_inner())
    }

    /// The first response.
    pub async fn call<R: Message + Default + 'static>(
        &self,
        method: &str,
        request: impl Message + 'static,
    ) -> Result<R, Status> {
        let first = async { self.stream(method, stream::iter([request])).await?.message().await };
        Ok(timeout(MAX_WAIT, first).await.expect(method)?.expect(method))
    }

    pub async fn json_stream(&self, method: &str, request: &Value) -> JsonAnswer {
        let mut socket: Box<dyn Io> = match &self.tls {
            Some(config) => Box::new(tls::connect(config.clone(), &self.address).await.unwrap()),
            None => Box::new(TcpStream::connect(&self.address).await.unwrap()),
        };
        let token = String::from_iter(self.token.iter().map(|token| format!("authorization: {token}\r\n")));
        let (host, body) = (&self.address, request.to_string());
        let length = body.len();
        let request = format!(
            "POST /v3/{method} HTTP/1.1\r\nhost: {host}\r\n{token}content-length: {length}\r\n\r\n{body}"
        );
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut answer = JsonAnswer { socket: BufReader::new(socket), length: None };
        loop {
            match answer.line().await.split_once(' ') {
                Some(("content-length:", length)) => answer.length = length.parse().ok(),
                Some(_) => {}
                None => return answer,
            }
        }
    }

    /// The first response.
    pub async fn json(&self, method: &str, request: &Value) -> Result<Value, Status> {
        self.json_stream(method, request).await.next().await
    }
}

pub struct JsonAnswer {
    socket: BufReader<Box<dyn Io>>,
    /// `None` for a stream, which has a chunk for each message.
    length: Option<usize>,
}

impl JsonAnswer {
    async fn line(&mut self) -> String {
        let mut line = String::new();
        timeout(MAX_WAIT, self.socket.read_line(&mut line)).await.expect("no answer came").unwrap();
        line.trim_end().to_owned()
    }

    pub async fn next(&mut self) -> Result<Value, Status> {
        let length = match self.length {
            Some(length) => length,
            None => usize::from_str_radix(&self.line().await, 16).unwrap() + "\r\n".len(),
        };
        let mut text = vec![0; length];
        self.socket.read_exact(&mut text).await.unwrap();
        let message: Value = serde_json::from_slice(&text).unwrap();
        let (code, text) = match &message["error"] {
            Value::Null => return Ok(message.get("result").unwrap_or(&message).clone()),
            Value::String(text) => (&message["code"], text.as_str()),
            of_a_stream => (&of_a_stream["grpc_code"], of_a_stream["message"].as_str().unwrap()),
        };
        Err(Status::new((code.as_i64().unwrap() as i32).into(), text))
    }
}
