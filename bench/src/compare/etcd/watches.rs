//! The watches of one stream, each of which must get every revision, once and in order.

use disco_adapters::etcd_rpc::WATCH;
use disco_etcd::messages::watch_request::RequestUnion;
use disco_etcd::messages::{RangeRequest, WatchCreateRequest, WatchRequest};
use futures::channel::mpsc::{UnboundedSender, unbounded};
use prost::Message;
use tonic::Streaming;

use super::client::{EtcdClient, TIMEOUT, prefixed};
use crate::Result;

/// Only what is checked of a `WatchResponse`, since this one process stands in for thousands of watchers.
#[derive(Message)]
struct Response {
    #[prost(int64, tag = "2")]
    watch_id: i64,
    #[prost(bool, tag = "3")]
    created: bool,
    #[prost(bool, tag = "4")]
    canceled: bool,
    #[prost(string, tag = "6")]
    cancel_reason: String,
    #[prost(message, repeated, tag = "11")]
    events: Vec<Event>,
}

#[derive(Message)]
struct Event {
    #[prost(message, required, tag = "2")]
    kv: KeyValue,
}

#[derive(Message)]
struct KeyValue {
    #[prost(int64, tag = "3")]
    mod_revision: i64,
}

pub struct Watches {
    responses: Streaming<Response>,
    /// The last revision of each. The stores number a stream's watches from 0.
    seen: Vec<i64>,
    /// Dropping it ends the stream.
    _requests: UnboundedSender<WatchRequest>,
}

impl Watches {
    /// The store is at `revision`, and each later one must write one key of the prefix.
    pub async fn open(client: &EtcdClient, prefix: &str, count: usize, revision: i64) -> Result<Self> {
        let (RangeRequest { key, range_end, .. }, (requests, to_send)) = (prefixed(prefix), unbounded());
        let create = RequestUnion::CreateRequest(WatchCreateRequest { key, range_end, ..Default::default() });
        for _ in 0..count {
            requests.unbounded_send(WatchRequest { request_union: Some(create.clone()) })?;
        }
        let responses = client.stream(WATCH, to_send).await?;
        let (mut watches, mut created) =
            (Self { responses, seen: vec![revision; count], _requests: requests }, 0);
        while created < count {
            created += usize::from(tokio::time::timeout(TIMEOUT, watches.read()).await??.created);
        }
        Ok(watches)
    }

    /// The revision that all have reached.
    pub fn revision(&self) -> i64 {
        self.seen.iter().copied().min().unwrap_or(0)
    }

    /// Nothing is lost if it is cancelled.
    pub async fn read_through(&mut self, revision: i64) -> Result<()> {
        let mut missing: i64 = self.seen.iter().map(|seen| revision - seen).sum();
        let read = async {
            while missing > 0 {
                missing -= self.read().await?.events.len() as i64;
            }
            Ok(())
        };
        tokio::time::timeout(TIMEOUT, read).await.map_err(|_| format!("{missing} events never came"))?
    }

    async fn read(&mut self) -> Result<Response> {
        let response = self.responses.message().await?.ok_or("a stream of watches ended")?;
        if response.canceled {
            return Err(format!("a watch was cancelled: {}", response.cancel_reason).into());
        }
        for Event { kv } in &response.events {
            let seen = self.seen.get_mut(response.watch_id as usize).ok_or("an event is for no watch")?;
            if kv.mod_revision != *seen + 1 {
                return Err(format!("a watch got revision {} after {seen}", kv.mod_revision).into());
            }
            *seen += 1;
        }
        Ok(response)
    }
}
