//! Tenants and limits on the etcd port.

use disco_etcd::messages::commands::command::Kind;
use disco_etcd::messages::*;
use disco_proto::v1::admin_client::AdminClient;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{self, Reason, etcd_call};
use disco_testbed::wait::{self, MAX_WAIT};
use futures::future::join_all;
use futures::{StreamExt, stream};
use serde_json::json;
use tokio::time::timeout;
use tonic::{Code, Status, Streaming};

use super::etcd_caller::{EtcdCaller, create_namespaces, watch_everything};
use super::{dialer, plan, secrets, set_tokens};
use crate::harness::{self, TestCluster};

const SHOP: &str = "the-token-of-the-shop";
const LINES: &str = "the-token-of-the-shop write:orders read:prices\n\
                     cert system:kube-apiserver write:kubernetes";

async fn put(caller: &EtcdCaller, value: &str) -> Result<(), Status> {
    let put = PutRequest { key: "k".into(), value: value.to_owned().into(), ..Default::default() };
    caller.call("kv/put", put).await
}

/// Of all the keys that the caller sees.
async fn values(caller: &EtcdCaller) -> Result<String, Status> {
    let everything = RangeRequest { key: vec![0].into(), range_end: vec![0].into(), ..Default::default() };
    let found: RangeResponse = caller.call("kv/range", everything).await?;
    Ok(found.kvs.iter().map(|kv| String::from_utf8_lossy(&kv.value)).collect())
}

async fn next(watch: &mut Streaming<WatchResponse>) -> Result<WatchResponse, Status> {
    Ok(timeout(MAX_WAIT, watch.message()).await.expect("no response came")?.expect("it ended with no error"))
}

async fn watch(caller: &EtcdCaller) -> Result<Streaming<WatchResponse>, Status> {
    let mut watch = caller.stream("watch", stream::iter([watch_everything()])).await?;
    let first = next(&mut watch).await?;
    if first.canceled { Err(Status::cancelled(first.cancel_reason)) } else { Ok(watch) }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_caller_gets_only_its_own_namespace_and_only_while_its_line_stands() {
    let cluster = harness::start(plan(1).etcd()).await;
    set_tokens(&cluster, LINES).await;
    let names = ["etcd", "orders", "prices", "kubernetes"];
    create_namespaces(&cluster, &names).await;
    let (nobody, admin) = (EtcdCaller::new(&cluster, None), secrets(&cluster).token.expose());
    let log_in = async |user: &str, token: &str| {
        let request = AuthenticateRequest { name: user.into(), password: token.into() };
        nobody.with_token(
            &nobody.call::<AuthenticateResponse>("auth/authenticate", request).await.unwrap().token,
        )
    };
    for name in names {
        put(&log_in(name, admin).await, name).await.unwrap();
    }
    let (shop, kubernetes) =
        (log_in("root", SHOP).await, EtcdCaller::new(&cluster, Some("system:kube-apiserver")));
    for (caller, namespace) in [
        (&nobody.with_token(admin), "etcd"),
        (&log_in("root", admin).await, "etcd"),
        (&nobody.with_token(SHOP), "orders"),
        (&shop, "orders"),
        (&log_in("prices", SHOP).await, "prices"),
        (&log_in("kubernetes", SHOP).await, "orders"),
        (&kubernetes, "kubernetes"),
        (&kubernetes.with_token(SHOP), "orders"),
    ] {
        assert_eq!(values(caller).await.unwrap(), namespace);
    }
    assert_eq!(put(&log_in("prices", SHOP).await, "free").await.unwrap_err().code(), Code::PermissionDenied);
    // The refusal does not tell whether the namespace exists.
    for name in ["kubernetes", "absent"] {
        let forged = nobody.with_token(&format!("namespace={name} {SHOP}"));
        assert_eq!(values(&forged).await.unwrap_err().code(), Code::PermissionDenied);
    }

    leases_and_locks_are_apart(&shop, &kubernetes).await;
    a_write_does_not_pass_for_a_read_on_the_native_port(&cluster).await;
    assert_eq!(values(&log_in("prices", SHOP).await).await.unwrap(), "prices");

    let mut watches = Vec::new();
    for caller in [&shop, &kubernetes] {
        let mut json = caller.json_stream("watch", &json!({"create_request": {"key": "aw=="}})).await;
        json.next().await.unwrap();
        watches.push((watch(caller).await.unwrap(), json));
    }
    put(&shop, "one").await.unwrap();
    put(&kubernetes, "two").await.unwrap();
    for ((grpc, json), (value, base64)) in watches.iter_mut().zip([("one", "b25l"), ("two", "dHdv")]) {
        assert_eq!(next(grpc).await.unwrap().events[0].kv.as_ref().unwrap().value, value);
        assert_eq!(json.next().await.unwrap()["events"][0]["kv"]["value"], base64);
    }
    set_tokens(&cluster, "").await;
    for ((grpc, json), name) in watches.iter_mut().zip(["orders", "kubernetes"]) {
        put(&log_in(name, admin).await, "too late").await.unwrap();
        assert_eq!(next(grpc).await.unwrap_err().code(), Code::Unauthenticated);
        assert_eq!(json.next().await.unwrap_err().code(), Code::Unauthenticated);
    }
    assert_eq!(values(&shop).await.unwrap_err().code(), Code::Unauthenticated);
}

async fn leases_and_locks_are_apart(one: &EtcdCaller, other: &EtcdCaller) {
    let grant = async |caller: &EtcdCaller, id| {
        caller.call::<()>("lease/grant", LeaseGrantRequest { id, ttl: 3_600 }).await.unwrap();
        // It would wait for ever if the other's lock of this name were in its way.
        caller.call::<()>("lock/lock", LockRequest { name: "lock".into(), lease: id }).await.unwrap();
    };
    grant(one, 7).await;
    grant(other, 8).await;
    assert_eq!(other.call::<()>("lease/revoke", LeaseId { id: 7 }).await.unwrap_err().code(), Code::NotFound);
    for (caller, id) in [(one, 7), (other, 8)] {
        let listed: LeaseLeasesResponse = caller.call("lease/leases", ()).await.unwrap();
        assert_eq!(listed.leases, [LeaseId { id }]);
    }
}

/// The right is checked for the kind that a call claims, which its command need not have.
async fn a_write_does_not_pass_for_a_read_on_the_native_port(cluster: &TestCluster) {
    let channel = dialer(cluster, Some(SHOP)).channel(&cluster.address(0)).unwrap();
    let routes = AdminClient::new(channel.clone()).get_route_map(v1::GetRouteMapRequest {}).await.unwrap();
    let namespace_id =
        routes.into_inner().route_map.unwrap().namespaces.iter().find(|it| it.name == "prices").unwrap().id;
    let failure = async |command: Kind, claimed: etcd_call::Kind| {
        let call = v1::EtcdCall { kind: claimed.into(), ..command.into_call() };
        let call = v1::Call { id: 1, namespace_id, operation: Some(v1::call::Operation::Etcd(call.into())) };
        let calls =
            stream::iter([v1::Calls { calls: vec![call], ..Default::default() }]).chain(stream::pending());
        let mut replies = KvClient::new(channel.clone()).multiplex(calls).await.unwrap().into_inner();
        match replies.message().await.unwrap().unwrap().replies.remove(0).outcome {
            Some(v1::reply::Outcome::Failure(failure)) => Some(failure.reason()),
            _ => None,
        }
    };
    let delete = || Kind::DeleteRange(DeleteRangeRequest { key: "k".into(), ..Default::default() });
    assert_eq!(failure(Kind::Head(Empty {}), etcd_call::Kind::Read).await, None);
    assert_eq!(failure(delete(), etcd_call::Kind::Write).await, Some(Reason::Forbidden));
    assert_eq!(failure(delete(), etcd_call::Kind::Read).await, Some(Reason::Invalid));
    assert_eq!(failure(delete(), etcd_call::Kind::Poll).await, Some(Reason::Invalid));
}

#[track_caller]
fn assert_over<T>(answer: Result<T, Status>, code: Code, flag: &str) {
    let refusal = answer.err().expect(flag);
    assert!(refusal.code() == code && refusal.message().contains(flag), "{refusal}");
}

/// A place is given back a moment after its holder has gone.
async fn once_free<T>(attempt: impl AsyncFn() -> Result<T, Status>) -> T {
    wait::until("a free place", async || attempt().await.map_err(|status| status.to_string())).await.unwrap()
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn both_ports_share_the_limits() {
    let limits = ["--max-connections", "4", "--max-calls", "4", "--max-watches", "2"];
    let mut cluster = harness::start(plan(1).etcd()).await;
    create_namespaces(&cluster, &["etcd"]).await;
    cluster.terminate(0).await.unwrap();
    cluster.start_with(0, &limits).unwrap();
    cluster.settled().await;
    let connect = || EtcdCaller::new(&cluster, None).with_token(secrets(&cluster).token.expose());
    let (caller, native) = (connect(), KvClient::new(cluster.dialer().channel(&cluster.address(0)).unwrap()));
    let native_get =
        async || native.clone().get(v1::GetRequest { key: "k".into(), ..Default::default() }).await;
    let json_call = async |method| caller.json(method, &json!({"create_request": {}})).await;
    once_free(async || values(&caller).await).await;
    once_free(native_get).await;

    let keep_alive = async || {
        let (end, ended) = tokio::sync::oneshot::channel::<()>();
        let keepalives = stream::pending::<LeaseId>().take_until(ended);
        Ok((end, caller.stream::<_, ()>("lease/keepalive", keepalives).await?))
    };
    let streams = join_all((0..4).map(|_| once_free(keep_alive))).await;
    assert_over(values(&caller).await, Code::Unavailable, "--max-calls");
    assert_over(native_get().await, Code::Unavailable, "--max-calls");
    assert_over(json_call("maintenance/status").await, Code::Unavailable, "--max-calls");
    drop(streams);
    once_free(async || values(&caller).await).await;

    let watches =
        [once_free(async || watch(&caller).await).await, once_free(async || watch(&caller).await).await];
    assert_over(watch(&caller).await, Code::ResourceExhausted, "--max-watches");
    assert_over(
        native.clone().watch(v1::WatchRequest::default()).await,
        Code::ResourceExhausted,
        "--max-watches",
    );
    assert_over(json_call("watch").await, Code::ResourceExhausted, "--max-watches");
    drop(watches);
    // Nor do many watches on one stream get round it.
    let many = || stream::repeat(watch_everything()).take(1_000);
    let mut responses = once_free(async || caller.stream("watch", many()).await).await;
    let mut response = next(&mut responses).await.unwrap();
    while !response.canceled {
        response = next(&mut responses).await.unwrap();
    }
    assert!(response.cancel_reason.contains("--max-watches"), "{response:?}");

    let others = [connect(), connect()];
    for other in &others {
        once_free(async || values(other).await).await;
    }
    assert_over(values(&connect()).await, Code::Unavailable, "--max-connections");
    assert_over(json_call("maintenance/status").await, Code::Unavailable, "--max-connections");
    drop(native);
    once_free(async || json_call("maintenance/status").await).await;
}
