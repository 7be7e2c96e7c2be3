//! What the Python package and DISCO's tools need besides the public calls. Not a stable API.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::delete_range::Unexpected;
use disco_proto::v1::{EtcdCall, call::Operation, reply::Outcome};

use crate::entries::Reader;
use crate::trace::Recorder;
use crate::{Client, Entry, Error, Range, Trace};

/// A range as the servers send it, for a reader that pays for each wait.
pub struct Pages(Reader);

impl Pages {
    /// An empty page is the end. Do not call it again after that, an error, or a dropped future.
    pub async fn next_page(&mut self) -> Result<Vec<Entry>, Error> {
        Ok(self.0.next_page().await?.into_iter().flatten().map(Entry::from_wire).collect())
    }
}

#[doc(hidden)]
impl Client {
    pub fn cluster_id(&self) -> &str {
        &self.cluster.id
    }

    pub fn with_trace(&self, trace: Trace) -> Self {
        Self { recorder: Some(Recorder::new(trace, &self.cluster.request_ids[0].label())), ..self.clone() }
    }

    pub fn pages(&self, range: Range) -> Pages {
        let Self { cluster, namespace, timeout, recorder } = self.clone();
        Pages(Reader::new(cluster, namespace, timeout, recorder, range))
    }

    /// Sends a command to a namespace in mode etcd, and returns its encoded answer. A write is applied once.
    pub async fn etcd_call(&self, call: EtcdCall) -> Result<Bytes, Error> {
        match self.call(Operation::Etcd(Box::new(call))).await? {
            Outcome::Etcd(answer) => Ok(answer),
            _ => Err(Error::unexpected()),
        }
    }

    /// Waits until this handle has no clone, not even in a task that it began. `with_namespace` makes no clone.
    pub async fn alone(&self) {
        while Arc::strong_count(&self.namespace) > 1 {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    }

    pub fn namespace_name(&self) -> &str {
        &self.namespace
    }

    /// Opens a link now, so that the first call need not. Returns once one is open or all have failed.
    pub async fn open_links(&self) {
        let seeds: Vec<_> =
            self.cluster.routes().seeds().iter().filter(|seed| seed.is_ours()).cloned().collect();
        seeds.iter().for_each(|seed| seed.link.connect());
        let is_settled =
            || seeds.iter().any(|seed| seed.link.is_open()) || seeds.iter().all(|seed| seed.link.is_down());
        let settled = async {
            while !is_settled() {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        };
        let _ = tokio::time::timeout(self.timeout, settled).await;
    }
}
