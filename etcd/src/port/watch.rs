//! A stream of watches. Each has one poll in flight, and a reader that stalls just lets no more be sent.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use bytes::Bytes;
use disco_proto::limits::POLL_TARGET_BYTES;
use disco_proto::timing::ETCD_PROGRESS;
use futures::future::{AbortHandle, Abortable, BoxFuture};
use futures::stream::{self, FuturesUnordered};
use futures::{FutureExt, StreamExt};
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::Instant;
use tonic::{Code, Status};

use super::client::decode;
use super::{Client, Replies, Reply, Requests};
use crate::error::own_status;
use crate::limits::MAX_MESSAGE_BYTES;
use crate::messages::commands::{Poll, Polled};
use crate::messages::watch_create_request::FilterType;
use crate::messages::watch_request::RequestUnion;
use crate::messages::*;

/// In a response that is for no one watch.
const NO_WATCH: i64 = -1;
/// A stream's watches share this for their replies, though each has the least (I12).
const STREAM_BYTES: usize = 4 << 20;
const MIN_POLL_BYTES: usize = 2 << 10;
/// A reply may have so many times its room. Larger ones take turns, in as many bytes again as the stream has.
const OVERRUN: u32 = 3;
/// What a fragment leaves for its other fields.
const HEADER_BYTES: usize = 1 << 10;

type PollResult = Result<(Polled, ResponseHeader), Status>;

struct Watch {
    poll: Poll,
    /// Of the poll in flight. What that brings is not delivered once this is dropped.
    in_flight: Option<InFlight>,
    /// When it should next be told its progress, if it wants that.
    progress_due: Option<Instant>,
    allows_fragments: bool,
    _place: OwnedSemaphorePermit,
}

struct InFlight(AbortHandle);

impl Drop for InFlight {
    fn drop(&mut self) {
        self.0.abort();
    }
}

struct Stream {
    client: Client,
    needs_owner: bool,
    /// `None` once the client has closed its side, after which the watches go on.
    requests: Option<Requests>,
    watches: BTreeMap<i64, Watch>,
    next_id: i64,
    polls: FuturesUnordered<Abortable<BoxFuture<'static, (i64, PollResult)>>>,
    large_replies: Arc<Semaphore>,
    /// While progress is being made ready: its revision, and how many watches have yet to get there. None goes further.
    barrier: Option<(i64, usize)>,
    /// The highest that an owner has given, since polls overtake each other.
    header: ResponseHeader,
    ready: VecDeque<Reply>,
}

impl Client {
    /// If it `needs_owner`, the stream ends when none can be reached for a while.
    pub fn watch(self, requests: Requests, needs_owner: bool) -> Replies {
        let stream = Stream {
            client: self,
            needs_owner,
            requests: Some(requests),
            watches: BTreeMap::new(),
            next_id: 0,
            polls: FuturesUnordered::new(),
            large_replies: Arc::new(Semaphore::new(STREAM_BYTES)),
            barrier: None,
            header: ResponseHeader::default(),
            ready: VecDeque::new(),
        };
        stream::try_unfold(stream, async |mut stream| Ok(stream.next().await?.map(|reply| (reply, stream))))
            .boxed()
    }
}

impl Stream {
    async fn next(&mut self) -> Result<Option<Reply>, Status> {
        loop {
            if let Some(reply) = self.ready.pop_front() {
                return Ok(Some(reply));
            }
            // A request that is ready goes first, but never twice in a row, so that neither side starves the other.
            let requests = self.requests.as_mut().filter(|_| self.barrier.is_none());
            tokio::select! {
                biased;
                Some(request) = async { Some(requests?.next().await) } => {
                    match request {
                        Some(request) => Box::pin(self.obey(decode(request?)?)).await?,
                        None => self.requests = None,
                    }
                    let polled = self.polls.next().now_or_never().flatten();
                    polled.into_iter().flatten().try_for_each(|(id, result)| self.deliver(id, result))?
                }
                Some(polled) = self.polls.next() => {
                    polled.into_iter().try_for_each(|(id, result)| self.deliver(id, result))?
                }
                else => return Ok(None),
            }
        }
    }

    async fn obey(&mut self, request: WatchRequest) -> Result<(), Status> {
        match request.request_union {
            Some(RequestUnion::CreateRequest(create)) => self.create(create).await?,
            Some(RequestUnion::CancelRequest(WatchCancelRequest { watch_id })) => self.cancel(watch_id),
            Some(RequestUnion::ProgressRequest(_)) => self.begin_progress().await?,
            None => {}
        }
        Ok(())
    }

    fn cancel(&mut self, watch_id: i64) {
        if self.watches.remove(&watch_id).is_some() {
            self.send(WatchResponse { watch_id, canceled: true, ..Default::default() }, Bytes::new());
        }
    }

    async fn create(&mut self, asked: WatchCreateRequest) -> Result<(), Status> {
        let key = if asked.key.is_empty() { Bytes::from_static(&[0]) } else { asked.key.clone() };
        if span_of(&key, &asked.range_end).is_empty() {
            return self.refuse("mvcc: watcher range is empty").await;
        }
        if asked.watch_id != 0 && self.watches.contains_key(&asked.watch_id) {
            return self.refuse("mvcc: duplicate watch ID provided on the WatchStream").await;
        }
        let _place = match self.client.store.keep_watch(key.len() + asked.range_end.len()) {
            Ok(place) => place,
            Err(failure) => return self.refuse(own_status(failure).message()).await,
        };
        let mut poll = Poll {
            // Copies, since a request may share its memory with many others.
            key: Bytes::copy_from_slice(&key),
            range_end: Bytes::copy_from_slice(&asked.range_end),
            after: asked.start_revision.saturating_sub(1),
            prev_kv: asked.prev_kv,
            no_puts: asked.filters().any(|filter| filter == FilterType::Noput),
            no_deletes: asked.filters().any(|filter| filter == FilterType::Nodelete),
            opens: true,
            ..Poll::default()
        };
        let (opened, header) = match self.client.poll(poll.clone(), self.needs_owner).await {
            Err(status) if is_about_one_watch(&status) => return self.refuse(status.message()).await,
            opened => opened?,
        };
        poll.advance(&opened, header.revision);
        self.see(header);
        let watch_id = if asked.watch_id == 0 { self.new_id() } else { asked.watch_id };
        let progress_due = asked.progress_notify.then(|| Instant::now() + ETCD_PROGRESS);
        self.watches.insert(
            watch_id,
            Watch { poll, in_flight: None, progress_due, allows_fragments: asked.fragment, _place },
        );
        self.send(WatchResponse { watch_id, created: true, ..Default::default() }, Bytes::new());
        self.send_poll(watch_id);
        Ok(())
    }

    fn new_id(&mut self) -> i64 {
        let id = (self.next_id..).find(|id| !self.watches.contains_key(id)).unwrap_or_default();
        self.next_id = id + 1;
        id
    }

    async fn refuse(&mut self, why: &str) -> Result<(), Status> {
        let header = self.client.head().await?;
        self.see(header);
        let refusal = WatchResponse { watch_id: NO_WATCH, created: true, ..canceled(why) };
        self.send(refusal, Bytes::new());
        Ok(())
    }

    /// Brings every watch to the present revision and no further, and only then says so.
    async fn begin_progress(&mut self) -> Result<(), Status> {
        let header = self.client.head().await?;
        self.see(header);
        // A client would resume a watch that starts later from too early a revision.
        if self.watches.values().any(|watch| watch.poll.after > header.revision) {
            return Ok(());
        }
        self.watches.values_mut().for_each(|watch| watch.in_flight = None);
        let behind = self.watches.iter().filter(|(_, watch)| watch.poll.after < header.revision);
        let behind = Vec::from_iter(behind.map(|(&id, _)| id));
        self.barrier = Some((header.revision, behind.len()));
        behind.into_iter().for_each(|id| self.send_poll(id));
        self.end_progress();
        Ok(())
    }

    fn end_progress(&mut self) {
        if let Some((revision, _)) = self.barrier.take_if(|(_, behind)| *behind == 0) {
            self.send_progress(NO_WATCH, revision);
            Vec::from_iter(self.watches.keys().copied()).into_iter().for_each(|id| self.send_poll(id));
        }
    }

    fn send_poll(&mut self, id: i64) {
        // In few steps, since only equal polls are shared.
        let shares = self.watches.len().next_power_of_two();
        let room = (STREAM_BYTES / shares).clamp(MIN_POLL_BYTES, POLL_TARGET_BYTES) as u32;
        let Some(watch) = self.watches.get_mut(&id) else { return };
        let mut poll = Poll { room, most: OVERRUN * room, ..watch.poll.clone() };
        if let Some((revision, _)) = self.barrier {
            (poll.until, poll.wait_ms) = (revision, 0);
        }
        let (client, needs_owner, (abort, registration)) =
            (self.client.clone(), self.needs_owner, AbortHandle::new_pair());
        let large_replies = self.large_replies.clone();
        let polling = async move { (id, poll_within(&client, poll, needs_owner, &large_replies).await) };
        self.polls.push(Abortable::new(polling.boxed(), registration));
        watch.in_flight = Some(InFlight(abort));
    }

    fn deliver(&mut self, watch_id: i64, result: PollResult) -> Result<(), Status> {
        let ending = match result {
            Ok((polled, header)) => {
                self.see(header);
                let compacted = WatchResponse { compact_revision: polled.compacted, ..canceled("") };
                (polled.compacted > 0)
                    .then_some(compacted)
                    .or_else(|| self.advance(watch_id, polled, header).err())
            }
            Err(status) if is_about_one_watch(&status) => Some(canceled(status.message())),
            Err(status) => return Err(status),
        };
        if let Some(ending) = ending {
            self.watches.remove(&watch_id);
            self.send(WatchResponse { watch_id, ..ending }, Bytes::new());
        }
        match &mut self.barrier {
            Some((revision, behind))
                if self.watches.get(&watch_id).is_none_or(|it| it.poll.after >= *revision) =>
            {
                *behind -= 1;
                self.end_progress();
            }
            _ => self.send_poll(watch_id),
        }
        Ok(())
    }

    /// The error ends the watch.
    fn advance(
        &mut self,
        watch_id: i64,
        polled: Polled,
        header: ResponseHeader,
    ) -> Result<(), WatchResponse> {
        let Some(watch) = self.watches.get_mut(&watch_id) else { return Ok(()) };
        watch.poll.advance(&polled, header.revision);
        let is_idle = polled.events.is_empty();
        let is_due = |due: &Instant| polled.through == header.revision && *due <= Instant::now();
        let is_told = watch.progress_due.take_if(|due| !is_idle || is_due(due)).is_some();
        if is_told {
            watch.progress_due = Some(Instant::now() + ETCD_PROGRESS);
        }
        if watch.allows_fragments && polled.events.len() + HEADER_BYTES > MAX_MESSAGE_BYTES {
            let whole: WatchResponse = decode(polled.events).map_err(|status| canceled(status.message()))?;
            self.send_fragments(watch_id, whole.events);
        } else if !is_idle {
            self.send(WatchResponse { watch_id, ..Default::default() }, polled.events);
        } else if is_told {
            self.send_progress(watch_id, polled.through);
        }
        Ok(())
    }

    fn send_fragments(&mut self, watch_id: i64, events: Vec<Event>) {
        let mut events = events.into_iter().peekable();
        while let Some(first) = events.next() {
            let (mut bytes, mut part) = (HEADER_BYTES + first.encoded_len(), vec![first]);
            part.extend(std::iter::from_fn(|| {
                events.next_if(|event| {
                    bytes += event.encoded_len() + size_of::<u32>();
                    bytes <= MAX_MESSAGE_BYTES
                })
            }));
            let fragment = events.peek().is_some();
            self.send(WatchResponse { watch_id, fragment, events: part, ..Default::default() }, Bytes::new());
        }
    }

    fn see(&mut self, header: ResponseHeader) {
        let (revision, raft_term) =
            (header.revision.max(self.header.revision), header.raft_term.max(self.header.raft_term));
        self.header = ResponseHeader { revision, raft_term, ..header };
    }

    fn send(&mut self, response: WatchResponse, events: Bytes) {
        self.ready.push_back(Reply {
            rest: events,
            ..Reply::of(&WatchResponse { header: Some(self.header), ..response })
        });
    }

    fn send_progress(&mut self, watch_id: i64, revision: i64) {
        let header = Some(ResponseHeader { revision, ..self.header });
        self.ready.push_back(Reply::of(&WatchResponse { header, watch_id, ..Default::default() }));
    }
}

/// Only the stream drives this, and it delivers the reply before it drives another.
async fn poll_within(
    client: &Client,
    poll: Poll,
    needs_owner: bool,
    large_replies: &Semaphore,
) -> PollResult {
    let (polled, header) = client.poll(poll.clone(), needs_owner).await?;
    if polled.needs == 0 {
        return Ok((polled, header));
    }
    let _turn = large_replies.acquire_many(polled.needs.min(STREAM_BYTES as u32)).await;
    Box::pin(client.poll(Poll { most: 0, until: polled.through, ..poll }, needs_owner)).await
}

fn canceled(why: &str) -> WatchResponse {
    WatchResponse { canceled: true, cancel_reason: why.to_owned(), ..Default::default() }
}

/// A limit that it has met. Any other error ends the stream.
fn is_about_one_watch(status: &Status) -> bool {
    matches!(status.code(), Code::InvalidArgument | Code::ResourceExhausted)
}
