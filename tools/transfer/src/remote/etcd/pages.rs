//! Every key of an etcd, in order, at the revision of the first page.
//!
//! etcd limits a page only by its number of keys, and counts all the rest of the range for each. So pages grow
//! while their values are small, and one that turns out too large is dropped unread and asked for in parts.

use bytes::Bytes;
use disco_etcd::messages::{KeyValue, RangeRequest, RangeResponse};
use disco_text::quote::quote;
use prost::Message;
use tonic::{Code, Status};

use super::connection::{Connection, failure};
use crate::Error;
use crate::limits::{FIRST_PAGE_KEYS, PAGE_BYTES, PAGE_KEYS, within_limits};

const RANGE: &str = "/etcdserverpb.KV/Range";
/// The most by which the number of keys grows from one page to the next, and how much it shrinks after a failure.
const STEP: i64 = 8;

pub struct Pages<'a> {
    etcd: &'a Connection<'a>,
    next: RangeRequest,
    cluster_id: Option<u64>,
    has_more: bool,
}

impl<'a> Pages<'a> {
    pub fn new(etcd: &'a Connection<'a>) -> Self {
        let (key, range_end) = (Bytes::from_static(&[0]), Bytes::from_static(&[0]));
        let next = RangeRequest { key, range_end, limit: FIRST_PAGE_KEYS, ..RangeRequest::default() };
        Self { etcd, next, cluster_id: None, has_more: true }
    }

    /// 0 before the first page.
    pub fn revision(&self) -> i64 {
        self.next.revision
    }

    /// There is always a first one, even if it is empty. Each key and value is within DISCO's limits.
    pub async fn next(&mut self) -> Result<Option<Vec<KeyValue>>, Error> {
        if !self.has_more {
            return Ok(None);
        }
        let page = self.fetch().await?;
        let header = page.header.unwrap_or_default();
        if *self.cluster_id.get_or_insert(header.cluster_id) != header.cluster_id {
            return Err(Error::Refused("the addresses are those of more than one etcd cluster".to_owned()));
        }
        if self.next.revision == 0 {
            self.next.revision = header.revision;
        }
        for KeyValue { key, value, .. } in &page.kvs {
            let refused = |cause| Error::Refused(format!("{}: {cause}; delete it in etcd", quote(key)));
            within_limits(key, value).map_err(refused)?;
        }
        self.has_more = page.more;
        if page.more {
            let last = page.kvs.last().ok_or(Error::Failed("etcd sent an empty page".to_owned()))?;
            let fitting = (page.kvs.len() * PAGE_BYTES / page.encoded_len()) as i64;
            self.next.key = disco_proto::after(&last.key);
            self.next.limit = fitting.clamp(1, PAGE_KEYS.min(self.next.limit * STEP));
        }
        Ok(Some(page.kvs))
    }

    async fn fetch(&mut self) -> Result<RangeResponse, Error> {
        loop {
            match self.etcd.call(RANGE, &self.next).await {
                Err(status) if status.message().ends_with("has been compacted") => {
                    return Err(Error::Failed(format!(
                        "etcd compacted revision {} while it was being copied; stop whatever writes to it or \
                         compacts it, such as Kubernetes' API servers",
                        self.next.revision
                    )));
                }
                Err(status) if is_too_large(&status) && self.next.limit > 1 => {
                    self.next.limit = (self.next.limit / STEP).max(1);
                }
                result => return result.map_err(failure),
            }
        }
    }
}

/// For this side to receive, or for etcd to send.
fn is_too_large(status: &Status) -> bool {
    matches!(status.code(), Code::OutOfRange | Code::ResourceExhausted) && status.message().contains("large")
}
