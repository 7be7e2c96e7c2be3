//! Servers that answer as a test tells them, for faults that a real one cannot be made to show at will.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use disco_client::Client;
use disco_proto::v1::admin_server::{Admin, AdminServer};
use disco_proto::v1::kv_server::{Kv, KvServer};
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::*;
use futures::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::task::yield_now;
use tokio_stream::wrappers::{TcpListenerStream, UnboundedReceiverStream};
use tonic::{Request, Response, Status, Streaming};

type Shared = Arc<Mutex<GetRouteMapResponse>>;

/// Two servers and one shard, which server 0 owns at first.
pub struct Script {
    state: Shared,
    attempts: UnboundedReceiver<Attempt>,
    pub client: Client,
}

/// A call that a server has received. Dropping it leaves the call unanswered.
pub struct Attempt {
    pub server: usize,
    call: Call,
    state: Shared,
    replies: UnboundedSender<Result<Replies, Status>>,
}

impl Script {
    pub async fn start() -> Self {
        let (state, (sender, attempts)) = (Shared::default(), unbounded_channel());
        let (mut servers, ranges) = (Vec::new(), Arc::<AtomicU64>::default());
        for number in 0..2 {
            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            servers.push(listener.local_addr().unwrap().to_string());
            let server =
                Server { number, state: state.clone(), attempts: sender.clone(), ranges: ranges.clone() };
            let router = tonic::transport::Server::builder().add_service(KvServer::new(server.clone()));
            let connections = TcpListenerStream::new(listener)
                .inspect(|socket| socket.as_ref().unwrap().set_nodelay(true).unwrap());
            tokio::spawn(router.add_service(AdminServer::new(server)).serve_with_incoming(connections));
        }
        state.lock().route_map = Some(RouteMap {
            format: 2,
            cluster_id: "scripted".into(),
            version: 1,
            shards: vec![ShardRoute { id: 0, first_token: 0, server: servers[0].clone() }],
            namespaces: vec![Namespace { name: "default".into(), id: 1, ..Default::default() }],
            servers: servers.clone(),
        });
        Self { state, attempts, client: Client::connect(&servers[0]).await.unwrap() }
    }

    pub fn address(&self) -> String {
        self.state.lock().route_map.as_ref().unwrap().servers[0].clone()
    }

    pub async fn attempt(&mut self) -> Attempt {
        self.attempts.recv().await.unwrap()
    }

    pub fn set_tick(&self, tick: u64) {
        self.state.lock().tick = tick;
    }

    pub fn change_map(&self, change: impl FnOnce(&mut RouteMap)) {
        let mut state = self.state.lock();
        let map = state.route_map.as_mut().unwrap();
        map.version += 1;
        change(map);
    }
}

impl Attempt {
    pub fn request_id(&self) -> Option<RequestId> {
        match &self.call.operation {
            Some(call::Operation::Write(write)) => write.request_id.clone(),
            _ => None,
        }
    }

    pub fn answer(self, outcome: Outcome) {
        let tick = self.state.lock().tick;
        self.answer_at(tick, outcome);
    }

    pub fn answer_at(self, tick: u64, outcome: Outcome) {
        let replies = vec![Reply { id: self.call.id, outcome: Some(outcome) }];
        let _ = self.replies.send(Ok(Replies { replies, route_map: None, tick }));
    }

    pub fn refuse(self, reason: Reason) {
        self.answer(Outcome::Failure(Failure::new(reason, reason.as_str_name())));
    }

    pub fn break_stream(self) {
        let _ = self.replies.send(Err(Status::internal("broken")));
    }
}

#[derive(Clone)]
struct Server {
    number: usize,
    state: Shared,
    attempts: UnboundedSender<Attempt>,
    ranges: Arc<AtomicU64>,
}

type Answer<T> = Result<Response<T>, Status>;

fn unscripted<T>() -> Answer<T> {
    Err(Failure::invalid("not scripted").into())
}

#[tonic::async_trait]
impl Kv for Server {
    type GetRangeStream = BoxStream<'static, Result<GetRangeResponse, Status>>;
    type ReadRangeStream = Self::GetRangeStream;
    type MultiplexStream = BoxStream<'static, Result<Replies, Status>>;

    async fn multiplex(&self, request: Request<Streaming<Calls>>) -> Answer<Self::MultiplexStream> {
        let (Self { number, state, attempts, .. }, mut messages) = (self.clone(), request.into_inner());
        let (replies, outgoing) = unbounded_channel();
        tokio::spawn(async move {
            while let Ok(Some(message)) = messages.message().await {
                for call in message.calls {
                    let _ = attempts.send(Attempt {
                        server: number,
                        call,
                        state: state.clone(),
                        replies: replies.clone(),
                    });
                }
            }
        });
        Ok(Response::new(UnboundedReceiverStream::new(outgoing).boxed()))
    }

    async fn put(&self, _: Request<PutRequest>) -> Answer<PutResponse> {
        unscripted()
    }

    async fn get(&self, _: Request<GetRequest>) -> Answer<GetResponse> {
        unscripted()
    }

    async fn delete(&self, _: Request<DeleteRequest>) -> Answer<DeleteResponse> {
        unscripted()
    }

    async fn batch(&self, _: Request<BatchRequest>) -> Answer<BatchResponse> {
        unscripted()
    }

    /// One key, whose version is the number of the request. The first stream breaks just before its end.
    async fn get_range(&self, _: Request<GetRangeRequest>) -> Answer<Self::GetRangeStream> {
        let version = self.ranges.fetch_add(1, SeqCst) + 1;
        let page = GetRangeResponse { entries: vec![Entry { key: "k".into(), version, ..Entry::default() }] };
        // After a yield, so that the page is sent first.
        let broken = stream::once(yield_now()).map(|()| Err(Status::unavailable("broken")));
        Ok(Response::new(stream::iter([Ok(page)]).chain(broken.take(usize::from(version == 1))).boxed()))
    }

    async fn read_range(&self, _: Request<RangeRequest>) -> Answer<Self::ReadRangeStream> {
        unscripted()
    }

    async fn count(&self, _: Request<RangeRequest>) -> Answer<CountResponse> {
        unscripted()
    }

    async fn delete_range(&self, _: Request<DeleteRangeRequest>) -> Answer<DeleteRangeResponse> {
        unscripted()
    }

    async fn get_many(&self, _: Request<GetManyRequest>) -> Answer<GetManyResponse> {
        unscripted()
    }

    async fn put_many(&self, _: Request<PutManyRequest>) -> Answer<PutManyResponse> {
        unscripted()
    }

    async fn add(&self, _: Request<AddRequest>) -> Answer<AddResponse> {
        unscripted()
    }

    async fn update(&self, _: Request<UpdateRequest>) -> Answer<UpdateResponse> {
        unscripted()
    }

    async fn transact(&self, _: Request<TransactRequest>) -> Answer<TransactResponse> {
        unscripted()
    }

    async fn renew(&self, _: Request<RenewRequest>) -> Answer<RenewResponse> {
        unscripted()
    }

    type WatchStream = futures::stream::Empty<Result<WatchResponse, Status>>;

    async fn watch(&self, _: Request<WatchRequest>) -> Answer<Self::WatchStream> {
        unscripted()
    }
}

#[tonic::async_trait]
impl Admin for Server {
    async fn get_route_map(&self, _: Request<GetRouteMapRequest>) -> Answer<GetRouteMapResponse> {
        Ok(Response::new(self.state.lock().clone()))
    }

    async fn create_namespace(&self, _: Request<CreateNamespaceRequest>) -> Answer<CreateNamespaceResponse> {
        Err(Status::internal("broken"))
    }

    async fn set_namespace(&self, _: Request<SetNamespaceRequest>) -> Answer<SetNamespaceResponse> {
        unscripted()
    }

    async fn drop_namespace(&self, _: Request<DropNamespaceRequest>) -> Answer<DropNamespaceResponse> {
        Err(Failure::unavailable("not now").into())
    }

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Answer<GetStatusResponse> {
        Err(Status::unimplemented("another program has taken the port"))
    }

    async fn compare_shard(&self, _: Request<CompareShardRequest>) -> Answer<CompareShardResponse> {
        unscripted()
    }

    async fn undrain(&self, _: Request<UndrainRequest>) -> Answer<UndrainResponse> {
        unscripted()
    }

    async fn drain(&self, _: Request<DrainRequest>) -> Answer<DrainResponse> {
        unscripted()
    }

    async fn upgrade(&self, _: Request<UpgradeRequest>) -> Answer<UpgradeResponse> {
        Err(Status::unimplemented("there is no such RPC"))
    }
}
