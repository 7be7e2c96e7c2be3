//! Locks and elections. They use the keys that etcd's do, so they work together with its clients' own recipes.
//!
//! Each contender puts the key `NAME/LEASE`, and the one whose key was created first has its turn.

use bytes::Bytes;
use disco_proto::after_prefix;
use disco_proto::limits::POLL_TARGET_BYTES;
use futures::{StreamExt, TryStreamExt, stream};
use tonic::Status;

use super::{Client, Replies, Reply};
use crate::messages::commands::Poll;
use crate::messages::commands::command::Kind;
use crate::messages::compare::{CompareTarget, TargetUnion};
use crate::messages::event::EventType;
use crate::messages::range_request::{SortOrder, SortTarget};
use crate::messages::request_op::Request;
use crate::messages::response_op::Response;
use crate::messages::*;

/// Of the lease that a contender gets if it names none, in seconds, as in etcd.
const DEFAULT_TTL: i64 = 60;

/// A contender that waits. If its caller gives up, this takes its key out of the line.
struct Waiting(Option<(Client, LeaderKey)>);

impl Drop for Waiting {
    fn drop(&mut self) {
        if let (Some((client, place)), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            // If this fails, the key goes with its lease.
            runtime.spawn(async move { client.if_created_at(&place, delete(&place.key), None).await.ok() });
        }
    }
}

fn delete(key: &Bytes) -> Request {
    Request::RequestDeleteRange(DeleteRangeRequest { key: key.clone(), ..Default::default() })
}

fn put(LeaderKey { key, lease, .. }: &LeaderKey, value: Bytes) -> Request {
    Request::RequestPut(PutRequest { key: key.clone(), value, lease: *lease, ..Default::default() })
}

/// The first contender, or the last.
fn contender(name: &[u8], order: SortOrder) -> RangeRequest {
    let key = Bytes::from([name, b"/"].concat());
    let (range_end, sort_target) = (after_prefix(&key).unwrap_or_default(), SortTarget::Create.into());
    RangeRequest { key, range_end, limit: 1, sort_order: order.into(), sort_target, ..Default::default() }
}

fn poll_after(key: Bytes, range_end: Bytes, after: i64) -> Poll {
    Poll { key, range_end, after, room: POLL_TARGET_BYTES as u32, ..Poll::default() }
}

fn given(leader: Option<LeaderKey>) -> Result<LeaderKey, Status> {
    leader.ok_or_else(|| Status::unknown("\"leader\" field must be provided"))
}

impl Client {
    /// Does `then` if the key has the place's revision, where 0 means that it is absent.
    async fn if_created_at(
        &self,
        place: &LeaderKey,
        then: Request,
        otherwise: Option<Request>,
    ) -> Result<(TxnResponse, ResponseHeader), Status> {
        let (target, target_union) =
            (CompareTarget::Create.into(), Some(TargetUnion::CreateRevision(place.rev)));
        let compare = vec![Compare { key: place.key.clone(), target, target_union, ..Default::default() }];
        let [success, failure] = [Some(then), otherwise]
            .map(|request| Vec::from_iter(request.map(|request| RequestOp { request: Some(request) })));
        self.ask_for(Kind::Txn(TxnRequest { compare, success, failure })).await
    }

    async fn first(&self, range: RangeRequest) -> Result<(Option<KeyValue>, ResponseHeader), Status> {
        let (mut found, header): (RangeResponse, _) = self.ask_for(Kind::Range(range)).await?;
        Ok((found.kvs.pop(), header))
    }

    /// A lock has no `value`.
    async fn await_turn(
        &self,
        name: Bytes,
        mut lease: i64,
        value: Option<Bytes>,
    ) -> Result<(LeaderKey, ResponseHeader), Status> {
        if lease == 0 {
            let grant = self.grant(LeaseGrantRequest { id: 0, ttl: DEFAULT_TTL });
            lease = self.ask_for::<LeaseResponse>(grant).await?.0.id;
        }
        let suffix = format!("/{}{:x}", if lease < 0 { "-" } else { "" }, lease.unsigned_abs());
        let place = LeaderKey { key: [&name, suffix.as_bytes()].concat().into(), name, rev: 0, lease };
        // In a task, so that a caller who leaves meanwhile still leaves no key.
        let joining = tokio::spawn(self.clone().join(place, value));
        let mut waiting = joining.await.map_err(|_| Status::unavailable("etcdserver: server stopped"))??;
        let place = waiting.0.as_ref().map(|(_, place)| place.clone()).unwrap_or_default();
        let ahead =
            RangeRequest { max_create_revision: place.rev - 1, ..contender(&place.name, SortOrder::Descend) };
        while let (Some(next), header) = self.first(RangeRequest { keys_only: true, ..ahead.clone() }).await?
        {
            self.next_events(&mut Poll {
                no_puts: true,
                ..poll_after(next.key, Bytes::new(), header.revision)
            })
            .await?;
        }
        let (own, header) = self.first(RangeRequest { key: place.key.clone(), ..Default::default() }).await?;
        waiting.0 = None;
        match own.filter(|own| own.create_revision == place.rev) {
            Some(_) => Ok((place, header)),
            None => Err(Status::unknown("mutex: session is expired")),
        }
    }

    async fn join(self, mut place: LeaderKey, value: Option<Bytes>) -> Result<Waiting, Status> {
        let get = Request::RequestRange(RangeRequest { key: place.key.clone(), ..Default::default() });
        let create = put(&place, value.clone().unwrap_or_default());
        let (mut joined, header) = self.if_created_at(&place, create, Some(get)).await?;
        let earlier = match joined.responses.pop().and_then(|it| it.response) {
            Some(Response::ResponseRange(mut found)) => found.kvs.pop(),
            _ => None,
        };
        place.rev = earlier.as_ref().map_or(header.revision, |earlier| earlier.create_revision);
        if let Some(value) = value.filter(|value| earlier.is_some_and(|earlier| earlier.value != value)) {
            self.proclaim(ProclaimRequest { leader: Some(place.clone()), value }).await?;
        }
        Ok(Waiting(Some((self, place))))
    }

    pub(super) async fn lock(&self, asked: LockRequest) -> Result<LockResponse, Status> {
        let (place, header) = self.await_turn(asked.name, asked.lease, None).await?;
        Ok(LockResponse { header: Some(header), key: place.key })
    }

    pub(super) async fn campaign(&self, asked: CampaignRequest) -> Result<CampaignResponse, Status> {
        let (place, header) = self.await_turn(asked.name, asked.lease, Some(asked.value)).await?;
        Ok(CampaignResponse { header: Some(header), leader: Some(place) })
    }

    pub(super) async fn proclaim(&self, asked: ProclaimRequest) -> Result<HeaderResponse, Status> {
        let place = given(asked.leader)?;
        match self.if_created_at(&place, put(&place, asked.value), None).await? {
            (done, header) if done.succeeded => Ok(HeaderResponse { header: Some(header) }),
            _ => Err(Status::unknown("election: not leader")),
        }
    }

    pub(super) async fn resign(&self, asked: ResignRequest) -> Result<HeaderResponse, Status> {
        let place = given(asked.leader)?;
        Ok(HeaderResponse { header: Some(self.if_created_at(&place, delete(&place.key), None).await?.1) })
    }

    pub(super) async fn leader(&self, asked: LeaderRequest) -> Result<LeaderResponse, Status> {
        let (kv, header) = self.first(contender(&asked.name, SortOrder::Ascend)).await?;
        Ok(LeaderResponse {
            header: Some(header),
            kv: Some(kv.ok_or_else(|| Status::unknown("election: no leader"))?),
        })
    }

    /// Gives the leader, and then each new value or leader.
    pub(super) fn observe(self, asked: LeaderRequest) -> Replies {
        let news = stream::try_unfold((self, asked.name, None), async |(client, name, mut following)| {
            let (kvs, header) = client.next_of_leader(&name, &mut following).await?;
            let reply = move |kv| Ok(Reply::of(&LeaderResponse { header: Some(header), kv: Some(kv) }));
            Ok::<_, Status>(Some((stream::iter(kvs).map(reply), (client, name, following))))
        });
        news.try_flatten().boxed()
    }

    /// `following` watches the leader's key, while there is a leader.
    async fn next_of_leader(
        &self,
        name: &Bytes,
        following: &mut Option<Poll>,
    ) -> Result<(Vec<KeyValue>, ResponseHeader), Status> {
        let is_put = |event: &Event| event.r#type() == EventType::Put;
        if let Some(poll) = following {
            let (events, header) = self.next_events(poll).await?.unwrap_or_default();
            following.take_if(|_| events.is_empty() || !events.iter().all(is_put));
            return Ok((
                events.into_iter().take_while(is_put).filter_map(|event| event.kv).collect(),
                header,
            ));
        }
        let range = contender(name, SortOrder::Ascend);
        let (mut leader, mut header) = self.first(range.clone()).await?;
        let mut after = header.revision;
        if leader.is_none() {
            let mut puts = Poll { no_deletes: true, ..poll_after(range.key, range.range_end, after) };
            let events;
            (events, header) = self.next_events(&mut puts).await?.unwrap_or_default();
            leader = events.into_iter().find_map(|event| event.kv);
            after = leader.as_ref().map_or(after, |leader| leader.mod_revision);
        }
        *following = leader.as_ref().map(|leader| poll_after(leader.key.clone(), Bytes::new(), after));
        Ok((Vec::from_iter(leader), header))
    }
}
