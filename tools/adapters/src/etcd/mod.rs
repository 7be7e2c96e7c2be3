//! etcd, through its v3 gRPC API.
//!
//! Calls go to the leader, which saves each a hop. After a failure they go to the next member, which forwards them.

mod leases;
mod lock;
pub mod rpc;
mod transaction;
mod watch;

use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use disco_client::wire::{Channel, Dialer, describe};
use disco_etcd::messages::*;
use futures::future::try_join_all;
use futures::stream::{FuturesUnordered, StreamExt};
use prost::Message;
use tokio::sync::OnceCell;
use tokio::time::sleep;
use tonic::transport::Endpoint;
use tonic::{Code, Request};

use self::rpc::*;
use self::watch::Watches;
use super::{Access, Error, Lifetime, PAGE_KEYS, Page, Pair, Span, Target, Visitor, refuse_whole, within};

/// etcd reads and writes each connection in one goroutine.
const CONNECTIONS_A_MEMBER: usize = 2;
/// A long range comes in one message, which flow control should not hold up.
const WINDOW_BYTES: u32 = 64 << 20;
/// A longer deletion would hold up the cluster's other users.
const KEYS_A_DELETION: u64 = 50_000;
/// A little longer than the interval at which etcd commits to its database, unless told otherwise.
const COMMIT_INTERVAL: Duration = Duration::from_millis(150);
/// One would do, if no member were late with a commit.
const EMPTY_COMMITS: usize = 3;
/// Such a lease holds no key, and expires by itself if this process is killed.
const EMPTY_LEASE: Duration = Duration::from_secs(10);

pub struct Etcd {
    members: Vec<Vec<Channel>>,
    /// The member in use, modulo their number.
    member: AtomicUsize,
    calls: AtomicUsize,
    prefix: Vec<u8>,
    serializable: bool,
    timeout: Duration,
    lifetime: Option<Lifetime>,
    shared_leases: Vec<i64>,
    /// The lease of this contender for locks.
    session: OnceCell<i64>,
    watches: OnceLock<Watches>,
}

impl Etcd {
    pub(super) async fn connect(access: &Access) -> Result<Self, Error> {
        let members = access.url.addresses.iter().map(|address| channels(address));
        let members = members.collect::<Result<Vec<_>, _>>()?;
        let leader = find_leader(&members, access.timeout).await.map_err(|error| {
            Error::Failed(format!(
                "cannot reach {}: {error}. Check that etcd serves there, without TLS",
                access.url
            ))
        })?;
        let etcd = Self {
            members,
            member: leader.into(),
            calls: 0.into(),
            prefix: access.prefix(),
            serializable: access.pinned,
            timeout: access.timeout,
            lifetime: access.lifetime,
            shared_leases: Vec::new(),
            session: OnceCell::new(),
            watches: OnceLock::new(),
        };
        Ok(Self { shared_leases: etcd.grant_shared_leases().await?, ..etcd })
    }

    /// The place among the addresses of the member in use, which at first is the leader.
    pub fn member(&self) -> usize {
        self.member.load(Relaxed) % self.members.len()
    }

    pub async fn keys(&self, prefix: &[u8], after: &[u8]) -> Result<Page, Error> {
        let span = self.span(Span { prefix, after, limit: Some(PAGE_KEYS) });
        let found: RangeResponse = self.call(RANGE, RangeRequest { keys_only: true, ..span }).await?;
        let keys = found.kvs.iter().filter_map(|found| found.key.strip_prefix(&self.prefix[..]));
        Ok(Page::in_order(keys.map(Bytes::copy_from_slice).collect()))
    }

    pub(super) async fn remove_space(&self) -> Result<(), Error> {
        refuse_whole(&self.prefix)?;
        loop {
            let all = self.span(Span { prefix: b"", after: b"", limit: Some(KEYS_A_DELETION) });
            let found: RangeResponse = self.call(RANGE, RangeRequest { keys_only: true, ..all }).await?;
            let Some(last) = found.kvs.last() else {
                // The keys are gone even if this fails, as it does in an etcd that is over its quota.
                self.shrink_buffers().await.ok();
                return Ok(());
            };
            let range_end = [&last.key[..], &[0]].concat().into();
            let deletion = DeleteRangeRequest { key: self.full_key(b""), range_end, prev_kv: false };
            self.call::<_, ()>(DELETE_RANGE, deletion).await?;
        }
    }

    async fn call<Ask: Message + 'static, Answer: Message + Default + 'static>(
        &self,
        path: &'static str,
        request: Ask,
    ) -> Result<Answer, Error> {
        let member = self.member.load(Relaxed);
        let connection = self.calls.fetch_add(1, Relaxed) % CONNECTIONS_A_MEMBER;
        // Boxed, or its size would be that of every store's calls.
        let call = Box::pin(unary(&self.members[member % self.members.len()][connection], path, request));
        let answer = within(self.timeout, call).await;
        if answer.is_err() {
            self.member.fetch_max(member + 1, Relaxed);
        }
        answer
    }

    fn full_key(&self, key: &[u8]) -> Bytes {
        [&self.prefix, key].concat().into()
    }

    fn put_request(&self, key: &[u8], value: &[u8], lease: i64) -> PutRequest {
        PutRequest {
            key: self.full_key(key),
            value: Bytes::copy_from_slice(value),
            lease,
            ..Default::default()
        }
    }

    fn put_op(&self, key: &[u8], value: &[u8], lease: i64) -> RequestOp {
        RequestOp { request: Some(request_op::Request::RequestPut(self.put_request(key, value, lease))) }
    }

    fn span(&self, span: Span<'_>) -> RangeRequest {
        let first = [&self.prefix, span.prefix].concat();
        let mut range_end = first.clone();
        while range_end.pop_if(|byte| *byte == u8::MAX).is_some() {}
        range_end.last_mut().into_iter().for_each(|byte| *byte += 1);
        let key =
            if span.after.is_empty() { first } else { first.max([&self.prefix, span.after, &[0]].concat()) };
        // To etcd, a zero byte stands for the first key, and for no end.
        let [key, range_end] =
            [key, range_end].map(|bound| if bound.is_empty() { vec![0] } else { bound }).map(Bytes::from);
        let limit = span.limit.map_or(0, |limit| limit.try_into().unwrap_or(0));
        RangeRequest { key, range_end, limit, serializable: self.serializable, ..Default::default() }
    }
}

impl Target for Etcd {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let request =
            RangeRequest { key: self.full_key(key), serializable: self.serializable, ..Default::default() };
        Ok(self.call::<_, RangeResponse>(RANGE, request).await?.kvs.pop().map(|found| found.value))
    }

    async fn put(&self, key: &[u8], value: &[u8]) -> Result<(), Error> {
        self.call(PUT, self.put_request(key, value, self.lease().await?)).await
    }

    async fn load(&self, pairs: &[Pair]) -> Result<(), Error> {
        let lease = self.lease().await?;
        let success = pairs.iter().map(|(key, value)| self.put_op(key, value, lease)).collect();
        self.call(TXN, TxnRequest { success, ..Default::default() }).await
    }

    /// etcd 3.4 copies its buffer of uncommitted writes for every read, and that buffer keeps its largest size until
    /// a commit writes no key. After a bulk write, each get thus copies hundreds of kilobytes, however long etcd has
    /// been idle. Revoking an empty lease makes such a commit on every member.
    async fn shrink_buffers(&self) -> Result<(), Error> {
        for id in try_join_all((0..EMPTY_COMMITS).map(|_| self.grant(EMPTY_LEASE))).await? {
            sleep(COMMIT_INTERVAL).await;
            self.call::<_, ()>(REVOKE, LeaseId { id }).await?;
        }
        sleep(COMMIT_INTERVAL).await;
        Ok(())
    }

    async fn range(&self, span: Span<'_>, visit: Visitor<'_>) -> Result<(), Error> {
        // To etcd, a limit of 0 means none.
        if span.limit != Some(0) {
            for found in self.call::<_, RangeResponse>(RANGE, self.span(span)).await?.kvs {
                visit(found.key.strip_prefix(&self.prefix[..]).unwrap_or(&found.key), &found.value);
            }
        }
        Ok(())
    }
}

fn channels(address: &str) -> Result<Vec<Channel>, Error> {
    let endpoint = Endpoint::from_shared(format!("http://{address}"))
        .map_err(|_| Error::Refused(format!("{address:?} is not an address")))?
        .initial_stream_window_size(WINDOW_BYTES)
        .initial_connection_window_size(WINDOW_BYTES);
    Ok((0..CONNECTIONS_A_MEMBER).map(|_| Dialer::default().open(endpoint.clone(), None)).collect())
}

/// Any member that answers will do, if the leader is not among them.
async fn find_leader(members: &[Vec<Channel>], timeout: Duration) -> Result<usize, Error> {
    let ask = |at: usize| async move {
        (at, within(timeout, unary::<_, StatusResponse>(&members[at][0], STATUS, ())).await)
    };
    let mut answers: FuturesUnordered<_> = (0..members.len()).map(ask).collect();
    let mut best = Err(Error::Refused("there is no address".into()));
    while let Some((at, answer)) = answers.next().await {
        match answer {
            Ok(StatusResponse { header: Some(header), leader, .. }) if header.member_id == leader => {
                return Ok(at);
            }
            answer => best = best.or(answer.map(|_| at)),
        }
    }
    best
}

async fn unary<Ask: Message + 'static, Answer: Message + Default + 'static>(
    channel: &Channel,
    path: &'static str,
    request: Ask,
) -> Result<Answer, Error> {
    rpc::unary(channel, path, Request::new(request)).await.map_err(|status| match status.code() {
        Code::InvalidArgument => Error::Refused(describe(&status)),
        _ => Error::Unknown(describe(&status)),
    })
}
