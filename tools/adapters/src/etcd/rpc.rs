//! Calls the methods of etcd's API by their paths, with the messages of `disco_etcd::messages`.

use disco_client::wire::{Channel, describe};
use futures::Stream;
use prost::Message;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;
use tonic::{Request, Status, Streaming};
use tonic_prost::ProstCodec;

pub const RANGE: &str = "/etcdserverpb.KV/Range";
pub const PUT: &str = "/etcdserverpb.KV/Put";
pub const DELETE_RANGE: &str = "/etcdserverpb.KV/DeleteRange";
pub const TXN: &str = "/etcdserverpb.KV/Txn";
pub const COMPACT: &str = "/etcdserverpb.KV/Compact";
pub const GRANT: &str = "/etcdserverpb.Lease/LeaseGrant";
pub const REVOKE: &str = "/etcdserverpb.Lease/LeaseRevoke";
pub const KEEP_ALIVE: &str = "/etcdserverpb.Lease/LeaseKeepAlive";
pub const STATUS: &str = "/etcdserverpb.Maintenance/Status";
pub const WATCH: &str = "/etcdserverpb.Watch/Watch";
pub const LOCK: &str = "/v3lockpb.Lock/Lock";
pub const UNLOCK: &str = "/v3lockpb.Lock/Unlock";

/// An `Answer` of `()` stands for any whose fields are not needed.
pub async fn unary<Ask: Message + 'static, Answer: Message + Default + 'static>(
    channel: &Channel,
    path: &'static str,
    request: Request<Ask>,
) -> Result<Answer, Status> {
    let mut grpc = ready(channel).await?;
    Ok(grpc.unary(request, PathAndQuery::from_static(path), ProstCodec::default()).await?.into_inner())
}

/// etcd may hold back its headers, and so this, until it has answered a first request.
pub async fn streaming<Ask: Message + 'static, Answer: Message + Default + 'static>(
    channel: &Channel,
    path: &'static str,
    requests: Request<impl Stream<Item = Ask> + Send + 'static>,
) -> Result<Streaming<Answer>, Status> {
    let mut grpc = ready(channel).await?;
    Ok(grpc.streaming(requests, PathAndQuery::from_static(path), ProstCodec::default()).await?.into_inner())
}

async fn ready(channel: &Channel) -> Result<Grpc<Channel>, Status> {
    let mut grpc = Grpc::new(channel.clone()).max_decoding_message_size(usize::MAX);
    grpc.ready().await.map_err(|error| Status::unavailable(describe(&error)))?;
    Ok(grpc)
}
