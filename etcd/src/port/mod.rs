//! What the etcd port answers. It keeps nothing between calls, so any server takes any call.

mod client;
mod cluster;
mod election;
mod grpc;
mod json;
mod lease;
mod methods;
mod session;
mod watch;
mod watcher;

use std::sync::Arc;

use async_trait::async_trait;
use bytes::Bytes;
use disco_proto::v1::{EtcdCall, Failure};
use futures::StreamExt;
use futures::stream::BoxStream;
use prost::Message;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::{Instant, timeout_at};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response, header};

pub use self::client::Client;
pub use self::methods::{METHODS, Method};
use self::methods::{Rpc, refusal};
pub use self::session::Login;
use crate::limits::MAX_MESSAGE_BYTES;

/// Of a call to Authenticate, which anybody may send.
const MAX_LOGIN_BYTES: usize = 8 << 10;

/// A server, as one connection sees it.
pub trait Server: Send + Sync {
    /// Finds the caller's namespace. The call keeps its place within the server's limits for as long as that exists.
    fn admit(&self, login: Login<'_>, is_watch: bool) -> Result<Arc<dyn Store>, Failure>;

    /// Or why it is not ready.
    fn health(&self) -> Result<(), String>;
}

/// One namespace, as one caller may use it.
#[async_trait]
pub trait Store: Send + Sync {
    /// Carries a call to the owner, through any failover, and returns the encoded answer. A write takes effect once.
    async fn execute(&self, call: EtcdCall, sharing: Sharing, deadline: Instant) -> Result<Bytes, Failure>;

    /// The place of a watch whose bounds have so many bytes, within this server's limit.
    fn keep_watch(&self, bytes: usize) -> Result<OwnedSemaphorePermit, Failure>;

    fn namespace(&self) -> &str;

    /// The numbers that stand for the namespace, and for this server.
    fn ids(&self) -> (u64, u64);

    fn members(&self) -> Members;

    fn random(&self) -> u64;

    /// Whether callers need credentials.
    fn is_guarded(&self) -> bool;
}

/// Whether a call may get the answer to an equal one that is in flight.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sharing {
    Never,
    AtOnce,
    /// And it may be put off for a moment, so that its answer has more events.
    AfterPause,
}

/// The servers that have an etcd port.
#[derive(Default)]
pub struct Members {
    /// The native address of each, and the URL of that port.
    pub list: Vec<(String, String)>,
    /// The address of the namespace's owner, or nothing.
    pub owner: String,
}

/// The number that stands for a name, such as a server's address. Never 0.
pub fn id_of(name: &str) -> u64 {
    xxhash_rust::xxh3::xxh3_64(name.as_bytes()).max(1)
}

/// An encoded response, in two parts, so that a large one is not copied to give it a header.
pub struct Reply {
    start: Vec<u8>,
    rest: Bytes,
}

impl Reply {
    fn of(response: &impl Message) -> Self {
        Self { start: response.encode_to_vec(), rest: Bytes::new() }
    }

    pub fn decode<T: Message + Default>(self) -> Result<T, Status> {
        T::decode(bytes::Buf::chain(&self.start[..], self.rest)).map_err(crate::error::malformed)
    }
}

/// Encoded requests.
pub type Requests = BoxStream<'static, Result<Bytes, Status>>;
pub type Replies = BoxStream<'static, Result<Reply, Status>>;

enum Answer {
    One(Reply),
    Many(Replies),
}

/// Answers gRPC or JSON. `deadline` is for what does not wait by its nature, as a lock and a stream do.
pub async fn answer(server: &dyn Server, request: Request<Body>, deadline: Instant) -> Response<Body> {
    let kind = request.headers().get(header::CONTENT_TYPE);
    if !kind.is_some_and(|kind| kind.as_bytes().starts_with(grpc::CONTENT_TYPE.as_bytes())) {
        return Box::pin(json::answer(server, request, deadline)).await;
    }
    let path = request.uri().path();
    let Some(method) = METHODS.iter().find(|method| method.path == path) else {
        return refusal(path).into_http();
    };
    let answered = call(server, method, request, grpc::requests, deadline).await;
    answered.map_or_else(Status::into_http, grpc::response)
}

/// Nothing of the body is read before the caller is admitted, unless that is where its password is.
async fn call(
    server: &dyn Server,
    method: &Method,
    request: Request<Body>,
    read: impl FnOnce(Body, usize) -> Requests,
    deadline: Instant,
) -> Result<Answer, Status> {
    let (parts, body) = request.into_parts();
    if method.rpc == Rpc::Authenticate {
        let request = only(read(body, MAX_LOGIN_BYTES), deadline).await?;
        return Box::pin(session::authenticate(server, request, deadline)).await.map(Answer::One);
    }
    let client = Client::new(session::admit(server, &parts.headers, method.rpc == Rpc::Watch)?);
    let requests = read(body, MAX_MESSAGE_BYTES);
    Ok(match method.rpc {
        Rpc::Watch => {
            let needs_owner =
                ["hasleader", "grpc-metadata-hasleader"].iter().any(|&name| parts.headers.contains_key(name));
            Answer::Many(client.watch(requests, needs_owner))
        }
        Rpc::KeepAlive => Answer::Many(client.keep_alive(requests)),
        Rpc::Observe => Answer::Many(client.observe(client::decode(only(requests, deadline).await?)?)),
        rpc => Answer::One(client.unary(rpc, only(requests, deadline).await?, deadline).await?),
    })
}

async fn only(mut requests: Requests, deadline: Instant) -> Result<Bytes, Status> {
    let both = timeout_at(deadline, async {
        let first = requests.next().await.transpose()?;
        Ok::<_, Status>((first, requests.next().await))
    });
    match both.await.map_err(|_| Status::deadline_exceeded("disco: the request did not arrive in time"))?? {
        (Some(request), None) => Ok(request),
        _ => Err(Status::invalid_argument("disco: this call takes exactly one message")),
    }
}
