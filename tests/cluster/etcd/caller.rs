//! Calls any etcd with its bare messages.

use bytes::Bytes;
use disco_adapters::etcd_rpc::{self as rpc, *};
use disco_client::wire::{Channel, Dialer};
use disco_etcd::messages::request_op::Request as Operation;
use disco_etcd::messages::watch_request::RequestUnion;
use disco_etcd::messages::*;
use disco_testbed::wait::MAX_WAIT;
use futures::channel::mpsc;
use prost::Message;
use tokio::time::timeout;
use tonic::transport::Endpoint;
use tonic::{Code, Request, Streaming};

pub const EVERY_KEY: Bytes = Bytes::from_static(&[0]);
pub const COMPACTED: &str = "etcdserver: mvcc: required revision has been compacted";

pub type Answer<T> = Result<T, (Code, String)>;

#[derive(Clone)]
pub struct Caller(Channel);

pub fn put(key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> PutRequest {
    let [key, value] = [key.as_ref(), value.as_ref()].map(Bytes::copy_from_slice);
    PutRequest { key, value, ..Default::default() }
}

pub fn everything() -> RangeRequest {
    RangeRequest { key: EVERY_KEY, range_end: EVERY_KEY, ..Default::default() }
}

pub fn every_event(start_revision: i64) -> WatchCreateRequest {
    WatchCreateRequest { key: EVERY_KEY, range_end: EVERY_KEY, start_revision, ..Default::default() }
}

pub fn all_of(operations: impl IntoIterator<Item = Operation>) -> TxnRequest {
    let success = operations.into_iter().map(|request| RequestOp { request: Some(request) }).collect();
    TxnRequest { success, ..Default::default() }
}

/// `key=value@mod_revision`.
pub fn describe(kv: &KeyValue) -> String {
    format!("{}={}@{}", kv.key.escape_ascii(), kv.value.escape_ascii(), kv.mod_revision)
}

impl Caller {
    pub fn new(address: &str) -> Self {
        Self(Dialer::default().open(Endpoint::from_shared(format!("http://{address}")).unwrap(), None))
    }

    pub async fn call<T: Message + Default + 'static>(
        &self,
        path: &'static str,
        request: impl Message + 'static,
    ) -> Answer<T> {
        let mut request = Request::new(request);
        request.set_timeout(MAX_WAIT);
        rpc::unary(&self.0, path, request)
            .await
            .map_err(|status| (status.code(), status.message().to_owned()))
    }

    /// Returns the revision.
    pub async fn done(&self, path: &'static str, request: impl Message + 'static) -> i64 {
        self.call::<HeaderResponse>(path, request).await.unwrap().header.unwrap().revision
    }

    pub async fn range(&self, request: RangeRequest) -> Answer<RangeResponse> {
        self.call(RANGE, request).await
    }

    pub async fn contents(&self, revision: i64) -> Vec<String> {
        self.range(RangeRequest { revision, ..everything() })
            .await
            .unwrap()
            .kvs
            .iter()
            .map(describe)
            .collect()
    }

    pub async fn compact(&self, revision: i64) {
        self.done(COMPACT, CompactionRequest { revision, physical: true }).await;
    }

    pub async fn status(&self) -> StatusResponse {
        self.call(STATUS, Empty {}).await.unwrap()
    }

    pub async fn lease(&self, id: i64) -> LeaseTimeToLiveResponse {
        self.call("/etcdserverpb.Lease/LeaseTimeToLive", LeaseTimeToLiveRequest { id, keys: true })
            .await
            .unwrap()
    }

    /// The first response is the answer to `first`.
    pub async fn watch(&self, first: WatchCreateRequest) -> Watches {
        let (requests, sent) = mpsc::unbounded();
        requests
            .unbounded_send(WatchRequest { request_union: Some(RequestUnion::CreateRequest(first)) })
            .unwrap();
        Watches { requests, responses: rpc::streaming(&self.0, WATCH, Request::new(sent)).await.unwrap() }
    }
}

pub struct Watches {
    requests: mpsc::UnboundedSender<WatchRequest>,
    responses: Streaming<WatchResponse>,
}

impl Watches {
    pub fn send(&self, request: RequestUnion) {
        self.requests.unbounded_send(WatchRequest { request_union: Some(request) }).unwrap();
    }

    pub async fn next(&mut self) -> WatchResponse {
        timeout(MAX_WAIT, self.responses.message()).await.unwrap().unwrap().unwrap()
    }

    /// The next so many events, which must end a response.
    pub async fn events(&mut self, count: usize) -> Vec<String> {
        let mut events = Vec::new();
        while events.len() < count {
            let response = self.next().await;
            assert!(!response.canceled, "{response:?}");
            events.extend(response.events.iter().map(|event| describe(event.kv.as_ref().unwrap())));
        }
        events
    }
}
