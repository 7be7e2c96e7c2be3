//! Calls to one member, made as Kubernetes makes them.

use std::time::Duration;

use bytes::Bytes;
use disco_adapters::{MAX_LOAD_PAIRS, etcd_rpc as rpc};
use disco_client::wire::{Channel, Dialer, describe};
use disco_etcd::messages::compare::{CompareTarget, TargetUnion};
use disco_etcd::messages::*;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Endpoint;
use tonic::{Request, Streaming};

use crate::Result;
use crate::compare::calls::numbered;

/// etcd reads and writes each connection in one goroutine.
const CONNECTIONS: usize = 2;
/// A page comes in one message, which flow control should not hold up.
const WINDOW_BYTES: u32 = 64 << 20;
/// The longest that DISCO allows, so that a slow call gives a figure and not a failure.
pub(super) const TIMEOUT: Duration = disco_proto::timing::MAX_DEADLINE;
const LOADS_AT_ONCE: usize = 8;

pub fn key(prefix: &str, number: u64) -> Bytes {
    [prefix, &numbered(number)].concat().into()
}

/// No store can compress it.
pub fn random_value(bytes: usize) -> Bytes {
    let mut value = vec![0; bytes];
    fastrand::Rng::new().fill(&mut value);
    value.into()
}

/// All that [`key`] makes of this prefix.
pub fn prefixed(prefix: &str) -> RangeRequest {
    RangeRequest {
        key: prefix.to_owned().into(),
        range_end: format!("{prefix}~").into(),
        ..Default::default()
    }
}

pub fn put_op(key: Bytes, value: Bytes) -> RequestOp {
    RequestOp {
        request: Some(request_op::Request::RequestPut(PutRequest { key, value, ..Default::default() })),
    }
}

/// A write returns its revision.
pub struct EtcdClient {
    channels: Vec<Channel>,
    token: Option<AsciiMetadataValue>,
}

impl EtcdClient {
    /// It connects at its first calls.
    pub fn new(address: &str) -> Result<Self> {
        let endpoint = Endpoint::from_shared(format!("http://{address}"))?
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        let channels = (0..CONNECTIONS).map(|_| Dialer::default().open(endpoint.clone(), None)).collect();
        Ok(Self { channels, token: None })
    }

    /// On the same connections, with the token that Authenticate gives for another of DISCO's namespaces.
    pub fn in_namespace(&self, name: &str) -> Result<Self> {
        Ok(Self { channels: self.channels.clone(), token: Some(format!("namespace={name} -").parse()?) })
    }

    fn request<T>(&self, message: T) -> (&Channel, Request<T>) {
        let mut request = Request::new(message);
        if let Some(token) = &self.token {
            request.metadata_mut().insert("token", token.clone());
        }
        (&self.channels[fastrand::usize(..CONNECTIONS)], request)
    }

    pub async fn call<Answer: Message + Default + 'static>(
        &self,
        path: &'static str,
        message: impl Message + 'static,
    ) -> Result<Answer> {
        let (channel, mut request) = self.request(message);
        request.set_timeout(TIMEOUT);
        let answer = rpc::unary(channel, path, request).await;
        Ok(answer.map_err(|status| format!("{path}: {}", describe(&status)))?)
    }

    pub async fn stream<Answer: Message + Default + 'static>(
        &self,
        path: &'static str,
        messages: impl Stream<Item = impl Message + 'static> + Send + 'static,
    ) -> Result<Streaming<Answer>> {
        let (channel, request) = self.request(messages);
        Ok(tokio::time::timeout(TIMEOUT, rpc::streaming(channel, path, request)).await??)
    }

    async fn write(&self, path: &'static str, message: impl Message + 'static) -> Result<i64> {
        Ok(self.call::<HeaderResponse>(path, message).await?.header.unwrap_or_default().revision)
    }

    pub async fn status(&self) -> Result<StatusResponse> {
        self.call(rpc::STATUS, ()).await
    }

    /// Linearizable. The key must exist.
    pub async fn get(&self, key: Bytes) -> Result<KeyValue> {
        let mut found: RangeResponse =
            self.call(rpc::RANGE, RangeRequest { key, ..Default::default() }).await?;
        Ok(found.kvs.pop().ok_or("a get missed its key")?)
    }

    pub async fn put(&self, key: Bytes, value: Bytes) -> Result<i64> {
        self.write(rpc::PUT, PutRequest { key, value, ..Default::default() }).await
    }

    /// A Txn that puts the key if it was last written at `revision`, as it must have been, and otherwise gets it.
    pub async fn update(&self, key: Bytes, value: Bytes, revision: i64) -> Result<i64> {
        let get = RangeRequest { key: key.clone(), ..Default::default() };
        let txn = TxnRequest {
            compare: vec![Compare {
                target: CompareTarget::Mod.into(),
                key: key.clone(),
                target_union: Some(TargetUnion::ModRevision(revision)),
                ..Default::default()
            }],
            success: vec![put_op(key, value)],
            failure: vec![RequestOp { request: Some(request_op::Request::RequestRange(get)) }],
        };
        match self.call(rpc::TXN, txn).await? {
            TxnResponse { succeeded: true, header: Some(header), .. } => Ok(header.revision),
            _ => Err("an update failed, though nobody else writes its key".into()),
        }
    }

    pub async fn write_all(&self, success: Vec<RequestOp>) -> Result<i64> {
        self.write(rpc::TXN, TxnRequest { success, ..Default::default() }).await
    }

    /// Puts the keys of these numbers in large Txns, and returns the revision of each.
    pub async fn load(
        &self,
        prefix: &str,
        numbers: impl Iterator<Item = u64>,
        bytes: usize,
    ) -> Result<Vec<i64>> {
        let load = async |numbers: Vec<u64>| {
            let puts = numbers.iter().map(|&number| put_op(key(prefix, number), random_value(bytes)));
            Result::<_>::Ok(vec![self.write_all(puts.collect()).await?; numbers.len()])
        };
        stream::iter(numbers).chunks(MAX_LOAD_PAIRS).map(load).buffered(LOADS_AT_ONCE).try_concat().await
    }

    pub async fn compact(&self, revision: i64) -> Result<()> {
        self.call(rpc::COMPACT, CompactionRequest { revision, physical: false }).await
    }
}
