//! Sends the checker's requests as etcd's messages, and turns the answers into its responses.

use std::time::Duration;

use disco_adapters::etcd_rpc::*;
use disco_checker::etcd::*;
use disco_client::Bytes;
use disco_client::wire::Channel;
use disco_etcd::messages::compare::{CompareResult, CompareTarget, TargetUnion};
use disco_etcd::messages::request_op::Request::*;
use disco_etcd::messages::response_op::Response::*;
use disco_etcd::messages::watch_create_request::FilterType;
use disco_etcd::messages::{self as wire, ResponseHeader, request_op, response_op};
use futures::stream;
use tonic::Status;

/// In seconds. It is the least that etcd allows.
const TTL: i64 = 2;

type Answer = (Option<ResponseHeader>, Response);

pub async fn call(server: &Channel, request: &Request, limit: Duration) -> Result<Answer, Status> {
    let done = |done: wire::HeaderResponse| (done.header, Response::Done);
    Ok(match (request, operation(request)) {
        (_, Some(RequestRange(ask))) => result(ResponseRange(unary(server, RANGE, timed(ask, limit)).await?)),
        (_, Some(RequestPut(ask))) => result(ResponsePut(unary(server, PUT, timed(ask, limit)).await?)),
        (_, Some(RequestDeleteRange(ask))) => {
            result(ResponseDeleteRange(unary(server, DELETE_RANGE, timed(ask, limit)).await?))
        }
        (_, Some(RequestTxn(ask))) => result(ResponseTxn(unary(server, TXN, timed(ask, limit)).await?)),
        (&Request::Compact { revision }, _) => done(
            unary(server, COMPACT, timed(wire::CompactionRequest { revision, physical: false }, limit))
                .await?,
        ),
        (&Request::Grant { lease: id }, _) => {
            lease(unary(server, GRANT, timed(wire::LeaseGrantRequest { id, ttl: TTL }, limit)).await?)
        }
        (&Request::Revoke { lease: id }, _) => {
            done(unary(server, REVOKE, timed(wire::LeaseId { id }, limit)).await?)
        }
        (&Request::KeepAlive { lease: id }, _) => {
            let ask = timed(stream::iter([wire::LeaseId { id }]), limit);
            let renewed = streaming(server, KEEP_ALIVE, ask).await?.message().await?;
            renewed.map_or((None, Response::Unknown), lease)
        }
        _ => unreachable!("a watch is no unary call"),
    })
}

pub fn create(watch: &Watch) -> wire::WatchCreateRequest {
    let filters = [(watch.no_put, FilterType::Noput), (watch.no_delete, FilterType::Nodelete)];
    wire::WatchCreateRequest {
        key: bytes(&watch.key),
        range_end: bytes(&watch.range_end),
        start_revision: watch.start_revision,
        prev_kv: watch.prev_kv,
        filters: filters.into_iter().filter(|filter| filter.0).map(|filter| filter.1.into()).collect(),
        watch_id: watch.id.cast_signed(),
        ..Default::default()
    }
}

pub fn told(response: &wire::WatchResponse) -> Response {
    let event = |event: &wire::Event| {
        let mut kv = key_value(event.kv.clone().unwrap_or_default());
        // A record tells a delete by its version, so the wrong type must show there.
        if (event.r#type() == wire::event::EventType::Delete) != (kv.version == 0) {
            kv.version = -1;
        }
        Event { kv, prev_kv: event.prev_kv.clone().map(key_value) }
    };
    match response {
        _ if response.canceled => Response::CompactedAt(response.compact_revision),
        _ if response.created => Response::Created,
        _ if response.events.is_empty() => Response::Progress,
        _ => Response::Events(response.events.iter().map(event).collect()),
    }
}

fn operation(request: &Request) -> Option<request_op::Request> {
    Some(match request {
        Request::Range(range) => RequestRange(wire::RangeRequest {
            key: bytes(&range.key),
            range_end: bytes(&range.range_end),
            revision: range.revision,
            limit: range.limit as i64,
            keys_only: range.keys_only,
            count_only: range.count_only,
            ..Default::default()
        }),
        &Request::Put(Put { ref key, ref value, lease, prev_kv, ignore_value, ignore_lease }) => {
            let (key, value) = (bytes(key), bytes(value));
            RequestPut(wire::PutRequest { key, value, lease, prev_kv, ignore_value, ignore_lease })
        }
        Request::Delete(Delete { key, range_end, prev_kv }) => {
            let (key, range_end) = (bytes(key), bytes(range_end));
            RequestDeleteRange(wire::DeleteRangeRequest { key, range_end, prev_kv: *prev_kv })
        }
        Request::Txn(txn) => {
            let [success, failure] = [&txn.success, &txn.failure]
                .map(|branch| branch.iter().map(|it| wire::RequestOp { request: operation(it) }).collect());
            RequestTxn(wire::TxnRequest {
                compare: txn.compare.iter().map(compare).collect(),
                success,
                failure,
            })
        }
        _ => return None,
    })
}

fn compare(compare: &Compare) -> wire::Compare {
    let result = match compare.result {
        Relation::Equal => CompareResult::Equal,
        Relation::NotEqual => CompareResult::NotEqual,
        Relation::Less => CompareResult::Less,
        Relation::Greater => CompareResult::Greater,
    };
    let (target, value) = match compare.target {
        Target::Version(version) => (CompareTarget::Version, TargetUnion::Version(version)),
        Target::CreateRevision(revision) => (CompareTarget::Create, TargetUnion::CreateRevision(revision)),
        Target::ModRevision(revision) => (CompareTarget::Mod, TargetUnion::ModRevision(revision)),
        Target::Lease(lease) => (CompareTarget::Lease, TargetUnion::Lease(lease)),
        Target::Value(ref value) => (CompareTarget::Value, TargetUnion::Value(bytes(value))),
    };
    let (key, range_end) = (bytes(&compare.key), bytes(&compare.range_end));
    wire::Compare { result: result.into(), target: target.into(), key, range_end, target_union: Some(value) }
}

fn result(response: response_op::Response) -> Answer {
    let all = |kvs: Vec<_>| kvs.into_iter().map(key_value).collect();
    match response {
        ResponseRange(wire::RangeResponse { header, kvs, more, count }) => {
            (header, Response::Range { kvs: all(kvs), count: count as usize, more })
        }
        ResponsePut(put) => (put.header, Response::Put { prev_kv: put.prev_kv.map(key_value) }),
        ResponseDeleteRange(wire::DeleteRangeResponse { header, deleted, prev_kvs }) => {
            (header, Response::Delete { deleted: deleted as usize, prev_kvs: all(prev_kvs) })
        }
        ResponseTxn(wire::TxnResponse { header, succeeded, responses }) => {
            let responses =
                responses.into_iter().map(|it| it.response.map_or(Response::Failed, |it| result(it).1));
            (header, Response::Txn { succeeded, responses: responses.collect() })
        }
    }
}

fn lease(lease: wire::LeaseResponse) -> Answer {
    let response =
        if lease.ttl > 0 { Response::Lease { ttl: lease.ttl as u32 } } else { Response::LeaseNotFound };
    (lease.header, response)
}

fn key_value(kv: wire::KeyValue) -> KeyValue {
    let wire::KeyValue { key, value, create_revision, mod_revision, version, lease } = kv;
    let [key, value] = [key, value].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    KeyValue { key, value, create_revision, mod_revision, version, lease }
}

fn bytes(text: &str) -> Bytes {
    Bytes::copy_from_slice(text.as_bytes())
}

fn timed<T>(message: T, limit: Duration) -> tonic::Request<T> {
    let mut request = tonic::Request::new(message);
    request.set_timeout(limit);
    request
}
