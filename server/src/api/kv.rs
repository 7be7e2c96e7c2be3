//! The gRPC service for keys.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_proto::clock::unix_micros;
use disco_proto::delete_range::Unexpected;
use disco_proto::limits::MAX_BATCH_BYTES;
use disco_proto::timing::DEFAULT_DEADLINE;
use disco_proto::v1::call::Operation;
use disco_proto::v1::kv_server::Kv;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::*;
use disco_proto::validate;
use futures::{StreamExt, stream};
use tokio::time::Instant;
use tonic::{Request, Response, Streaming};

use super::multiplex;
use super::services::{Answer, Messages, Services, messages, unpack};
use crate::api::access::{Caller, Right};

/// Of the keys of one `GetMany`, for each owner. Each may bring a large value.
const GETS_AT_ONCE: usize = 8;
/// Enough to share an fsync well.
const PUTS_AT_ONCE: usize = 256;
/// So that the replies for the most keys fit in a message.
const MAX_MESSAGE_BYTES_OF_A_KEY: usize = 80;

/// The conditions of a put or a delete. `if_absent = false` asks for nothing.
fn conditions(key: &Bytes, if_version: Option<u64>, if_absent: bool) -> Vec<Condition> {
    Vec::from_iter(
        (if_version.is_some() || if_absent).then(|| Condition { key: key.clone(), version: if_version }),
    )
}

impl Services {
    async fn execute(
        &self,
        cluster_id: &str,
        namespace: &str,
        operation: Operation,
        by: Instant,
    ) -> Result<Outcome, Failure> {
        self.node.router.routing().check_cluster(cluster_id)?;
        self.node
            .observer
            .calls
            .unary(operation, |operation| self.node.router.execute(namespace, operation, by))
            .await
    }

    async fn write(&self, batch: BatchRequest, deadline: Instant) -> Result<u64, Failure> {
        let BatchRequest { conditions, mutations, namespace, request_id, cluster_id } = batch;
        let write = Operation::Write(Write { request_id, conditions, mutations });
        match self.execute(&cluster_id, &namespace, write, deadline).await? {
            Outcome::Written(version) => Ok(version),
            _ => Err(Failure::unexpected()),
        }
    }

    async fn apply(&self, update: UpdateRequest, deadline: Instant) -> Result<UpdateResponse, Failure> {
        let UpdateRequest { conditions, changes, namespace, request_id, cluster_id } = update;
        let update = Operation::Update(Update { request_id, conditions, changes });
        match self.execute(&cluster_id, &namespace, update, deadline).await? {
            Outcome::Updated(updated) => Ok(updated),
            _ => Err(Failure::unexpected()),
        }
    }

    /// Runs the calls of one request, and gives each an outcome of its own.
    async fn execute_many(
        &self,
        (cluster_id, namespace): (&str, &str),
        operations: Vec<Operation>,
        at_once: usize,
        deadline: Instant,
    ) -> Result<Vec<Reply>, Failure> {
        let routing = self.node.router.routing();
        let known = routing.check_cluster(cluster_id).and(routing.namespace_named(namespace))?;
        let full = Outcome::Failure(Failure::unavailable("the response is full; ask for this key again"));
        let mut replies: Vec<_> =
            (0..operations.len() as u64).map(|id| Reply { id, outcome: Some(full.clone()) }).collect();
        // A queue for each owner, so that one that is away holds up only its own keys.
        let mut by_owner = BTreeMap::<_, Vec<_>>::new();
        for (index, operation) in operations.into_iter().enumerate() {
            let owner = routing.owner(routing.shard_of(operation.token(known)?));
            by_owner.entry(owner.to_owned()).or_default().push((index, operation));
        }
        let execute = |(index, operation)| async move {
            match Instant::now() < deadline {
                true => (index, self.execute(cluster_id, namespace, operation, deadline).await),
                false => (index, Err(Failure::unavailable("its turn did not come by the deadline"))),
            }
        };
        let run = |queue: Vec<(usize, Operation)>| stream::iter(queue).map(execute).buffer_unordered(at_once);
        let (mut outcomes, mut bytes) =
            (stream::select_all(Vec::from_iter(by_owner.into_values().map(run))), 0);
        while let Some((index, outcome)) = outcomes.next().await {
            if let Ok(Outcome::Read(read)) = &outcome {
                bytes += read.value.len();
            }
            if bytes > MAX_BATCH_BYTES {
                break;
            }
            replies[index].outcome = Some(outcome.unwrap_or_else(|mut failure| {
                failure.message.truncate(failure.message.floor_char_boundary(MAX_MESSAGE_BYTES_OF_A_KEY));
                Outcome::Failure(failure)
            }));
        }
        Ok(replies)
    }

    /// Checks the right to read a range, and returns that check, since a token may be revoked during a stream.
    fn admit_range(
        &self,
        request: &Request<RangeRequest>,
    ) -> Result<impl Fn() -> Result<(), Failure> + use<>, Failure> {
        self.node.observer.calls.ranges.inc();
        let (caller, range) = (Caller::of(request)?.clone(), request.get_ref().clone());
        let routing = self.node.router.routing();
        routing.check_cluster(&range.cluster_id)?;
        let check = move || caller.access()?.range(&range, &routing);
        check().inspect_err(|refusal| self.node.observer.calls.fail(refusal)).map(|()| check)
    }
}

#[tonic::async_trait]
impl Kv for Services {
    type GetRangeStream = Messages<GetRangeResponse>;
    type ReadRangeStream = Messages<GetRangeResponse>;
    type WatchStream = Messages<WatchResponse>;
    type MultiplexStream = Messages<Replies>;

    async fn put(&self, request: Request<PutRequest>) -> Answer<PutResponse> {
        self.require(&request, Right::Write, &request.get_ref().namespace)?;
        let (PutRequest { key, value, namespace, condition, request_id, cluster_id }, deadline) =
            unpack(request);
        let conditions = match condition {
            Some(put_request::Condition::IfVersion(version)) => conditions(&key, Some(version), false),
            other => conditions(&key, None, other == Some(put_request::Condition::IfAbsent(true))),
        };
        let mutations = vec![Mutation { key, value: Some(value) }];
        let batch = BatchRequest { conditions, mutations, namespace, request_id, cluster_id };
        Ok(Response::new(PutResponse { version: self.write(batch, deadline).await? }))
    }

    async fn get(&self, request: Request<GetRequest>) -> Answer<GetResponse> {
        self.require(&request, Right::Read, &request.get_ref().namespace)?;
        let (GetRequest { key, namespace, cluster_id }, deadline) = unpack(request);
        match self.execute(&cluster_id, &namespace, Operation::Get(key), deadline).await? {
            Outcome::Read(read) => Ok(Response::new(read)),
            _ => Err(Failure::unavailable("the shard's owner answered a read with no value").into()),
        }
    }

    async fn delete(&self, request: Request<DeleteRequest>) -> Answer<DeleteResponse> {
        self.require(&request, Right::Write, &request.get_ref().namespace)?;
        let (DeleteRequest { key, namespace, condition, request_id, cluster_id }, deadline) = unpack(request);
        let conditions = match condition {
            Some(delete_request::Condition::IfVersion(version)) => conditions(&key, Some(version), false),
            other => conditions(&key, None, other == Some(delete_request::Condition::IfAbsent(true))),
        };
        let mutations = vec![Mutation { key, value: None }];
        let batch = BatchRequest { conditions, mutations, namespace, request_id, cluster_id };
        Ok(Response::new(DeleteResponse { version: self.write(batch, deadline).await? }))
    }

    async fn batch(&self, request: Request<BatchRequest>) -> Answer<BatchResponse> {
        self.require(&request, Right::Write, &request.get_ref().namespace)?;
        let (batch, deadline) = unpack(request);
        Ok(Response::new(BatchResponse { version: self.write(batch, deadline).await? }))
    }

    async fn get_range(&self, request: Request<GetRangeRequest>) -> Answer<Self::GetRangeStream> {
        self.read_range(request.map(Into::into)).await
    }

    async fn read_range(&self, request: Request<RangeRequest>) -> Answer<Self::ReadRangeStream> {
        let check = self.admit_range(&request)?;
        messages(
            self.node.router.range(request.into_inner()).await?.map(move |chunk| check().and(chunk)).boxed(),
        )
    }

    async fn count(&self, request: Request<RangeRequest>) -> Answer<CountResponse> {
        self.admit_range(&request).map(drop)?;
        let (range, deadline) = unpack(request);
        Ok(Response::new(CountResponse { count: self.node.router.count(range, deadline).await? }))
    }

    async fn delete_range(&self, request: Request<DeleteRangeRequest>) -> Answer<DeleteRangeResponse> {
        self.require(&request, Right::Write, &request.get_ref().namespace)?;
        let (range, deadline) = unpack(request);
        self.node.router.routing().check_cluster(&range.cluster_id)?;
        let execute = |operation| self.execute(&range.cluster_id, &range.namespace, operation, deadline);
        let deleted = self.node.router.delete_range(range.clone(), execute).await?;
        Ok(Response::new(DeleteRangeResponse { deleted }))
    }

    async fn get_many(&self, request: Request<GetManyRequest>) -> Answer<GetManyResponse> {
        self.require(&request, Right::Read, &request.get_ref().namespace)?;
        let (GetManyRequest { keys, namespace, cluster_id }, deadline) = unpack(request);
        validate::keys(&keys)?;
        let gets = keys.into_iter().map(Operation::Get).collect();
        let replies = self.execute_many((&cluster_id, &namespace), gets, GETS_AT_ONCE, deadline).await?;
        Ok(Response::new(GetManyResponse { replies }))
    }

    async fn put_many(&self, request: Request<PutManyRequest>) -> Answer<PutManyResponse> {
        self.require(&request, Right::Write, &request.get_ref().namespace)?;
        let (PutManyRequest { pairs, namespace, cluster_id }, deadline) = unpack(request);
        validate::pairs(&pairs)?;
        let put = |Pair { key, value }| {
            Operation::Write(Write {
                mutations: vec![Mutation { key, value: Some(value) }],
                ..Write::default()
            })
        };
        let puts = pairs.into_iter().map(put).collect();
        let replies = self.execute_many((&cluster_id, &namespace), puts, PUTS_AT_ONCE, deadline).await?;
        Ok(Response::new(PutManyResponse { replies }))
    }

    async fn add(&self, request: Request<AddRequest>) -> Answer<AddResponse> {
        self.require(&request, Right::Write, &request.get_ref().namespace)?;
        let (AddRequest { key, amount, namespace, request_id, cluster_id }, deadline) = unpack(request);
        let changes = vec![Change { key, action: Some(change::Action::Add(amount)), ttl_ms: None }];
        let update = UpdateRequest { conditions: Vec::new(), changes, namespace, request_id, cluster_id };
        let UpdateResponse { version, sums } = self.apply(update, deadline).await?;
        Ok(Response::new(AddResponse { sum: *sums.first().ok_or_else(Failure::unexpected)?, version }))
    }

    async fn update(&self, request: Request<UpdateRequest>) -> Answer<UpdateResponse> {
        self.require(&request, Right::Write, &request.get_ref().namespace)?;
        let (update, deadline) = unpack(request);
        Ok(Response::new(self.apply(update, deadline).await?))
    }

    async fn transact(&self, request: Request<TransactRequest>) -> Answer<TransactResponse> {
        let right = if request.get_ref().changes.is_empty() { Right::Read } else { Right::Write };
        self.require(&request, right, &request.get_ref().namespace)?;
        let (TransactRequest { conditions, reads, changes, namespace, request_id, cluster_id }, deadline) =
            unpack(request);
        let transaction = Transaction { request_id, conditions, reads, changes, begun_us: unix_micros() };
        match self
            .execute(&cluster_id, &namespace, Operation::Transaction(Box::new(transaction)), deadline)
            .await?
        {
            Outcome::Transacted(results) => Ok(Response::new(results)),
            _ => Err(Failure::unexpected().into()),
        }
    }

    async fn renew(&self, request: Request<RenewRequest>) -> Answer<RenewResponse> {
        self.require(&request, Right::Write, &request.get_ref().namespace)?;
        let (RenewRequest { key, ttl_ms, namespace, if_version, request_id, cluster_id }, deadline) =
            unpack(request);
        let renewal = Operation::Renewal(Box::new(Renewal { request_id, key, ttl_ms, if_version }));
        match self.execute(&cluster_id, &namespace, renewal, deadline).await? {
            Outcome::Renewed(renewed) => Ok(Response::new(renewed)),
            _ => Err(Failure::unexpected().into()),
        }
    }

    async fn watch(&self, request: Request<WatchRequest>) -> Answer<Self::WatchStream> {
        let (caller, namespace) = (Caller::of(&request)?.clone(), request.get_ref().namespace.clone());
        self.require(&request, Right::Read, &namespace)?;
        let (watch, deadline) = unpack(request);
        let responses =
            self.node.router.watch(watch, deadline.min(Instant::now() + DEFAULT_DEADLINE)).await?;
        // The token may be revoked during the stream.
        let check = move |response| Ok(caller.access()?.by_name(Right::Read, &namespace).and(response)?);
        Ok(Response::new(responses.map(check).boxed()))
    }

    async fn multiplex(&self, request: Request<Streaming<Calls>>) -> Answer<Self::MultiplexStream> {
        let caller = Caller::of(&request)?.clone();
        Ok(Response::new(multiplex::serve(
            self.node.router.clone(),
            &self.node.observer.calls,
            caller,
            request.into_inner(),
        )))
    }
}
