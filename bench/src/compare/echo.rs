//! The floor of the transport: the client's own batched stream, or unary gets, to servers that store nothing.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use disco_adapters::{Error, Target};
use disco_client::wire::{Dialer, Link};
use disco_load::{Data, Options, Report, Shape};
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Call, Calls, GetRequest, GetResponse, Replies, Reply};
use futures::TryStreamExt;
use tokio_util::sync::{CancellationToken, DropGuard};
use tonic::body::Body;
use tonic::codegen::http;
use tonic::server::Grpc;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Streaming};
use tonic_prost::ProstCodec;
use tower::service_fn;

/// As many as a cluster has, so that calls are batched alike.
const SERVERS: u8 = 3;

/// The value that a preload would have written.
fn read(key: &[u8]) -> GetResponse {
    static DATA: LazyLock<Data> = LazyLock::new(|| Data::new(Shape::of(1)));
    let mut value = Vec::with_capacity(DATA.shape.value_bytes as usize);
    DATA.value(DATA.number(key).unwrap_or_default(), 0, &mut value);
    GetResponse { found: true, value: value.into(), version: 1, ttl_ms: 0 }
}

fn reply(call: Call) -> Reply {
    let key = if let Some(Operation::Get(key)) = &call.operation { &key[..] } else { &[] };
    Reply { id: call.id, outcome: Some(Outcome::Read(read(key))) }
}

/// Takes every request but a unary get for the batched stream.
async fn serve(listener: TcpListener) -> io::Result<()> {
    let answer = |batch: Calls| Replies {
        replies: batch.calls.into_iter().map(reply).collect(),
        ..Default::default()
    };
    let multiplex = service_fn(move |calls: Request<Streaming<Calls>>| async move {
        Ok(Response::new(calls.into_inner().map_ok(answer)))
    });
    let get =
        service_fn(|get: Request<GetRequest>| async move { Ok(Response::new(read(&get.get_ref().key))) });
    let service = service_fn(move |request: http::Request<Body>| async move {
        Ok::<_, Infallible>(match request.uri().path() {
            "/disco.v1.Kv/Get" => Grpc::new(ProstCodec::default()).unary(get, request).await,
            _ => Grpc::new(ProstCodec::default()).streaming(multiplex, request).await,
        })
    });
    let connections =
        TcpIncoming::from(tokio::net::TcpListener::from_std(listener)?).with_nodelay(Some(true));
    Server::builder().serve_with_incoming(service, connections).await.map_err(io::Error::other)
}

/// Each has a thread of its own. They stop when this is dropped.
pub struct EchoServers {
    pub addresses: Vec<String>,
    _stop: DropGuard,
}

impl EchoServers {
    pub fn start() -> io::Result<Self> {
        let stop = CancellationToken::new();
        let start = |_| {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
            listener.set_nonblocking(true)?;
            let (address, stop) = (listener.local_addr()?.to_string(), stop.clone());
            std::thread::spawn(move || runtime.block_on(stop.run_until_cancelled(serve(listener))));
            Ok(address)
        };
        Ok(Self { addresses: (0..SERVERS).map(start).collect::<io::Result<_>>()?, _stop: stop.drop_guard() })
    }

    pub async fn load(&self, options: Options) -> Result<Report, Error> {
        let addresses = self.addresses.clone();
        let link = |address: &String| Link::new(&Dialer::default(), address, "", true, None);
        let connect = async move || Ok(Links(addresses.iter().map(link).collect()));
        disco_load::measure(connect, options, &Arc::default(), None).await
    }
}

/// No routing, no retries and no deadline.
struct Links(Vec<Link>);

impl Target for Links {
    async fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Error> {
        let link = &self.0[fastrand::usize(..self.0.len())];
        match link.call(0, Operation::Get(Bytes::copy_from_slice(key))).await {
            Ok(Outcome::Read(read)) => Ok(Some(read.value)),
            other => Err(Error::Failed(format!("the echo was {other:?}"))),
        }
    }

    async fn put(&self, _: &[u8], _: &[u8]) -> Result<(), Error> {
        Err(Error::Refused("an echo stores nothing".into()))
    }
}
