//! Calls every RPC of the descriptors with every kind of credential.

use std::collections::BTreeSet;

use disco_client::wire::Dialer;
use disco_proto::v1::{self, Failure, Reason, etcd_call};
use prost::Message;
use prost_types::FileDescriptorSet;
use tonic::client::Grpc;
use tonic::{Code, Request, Status};
use tonic_prost::ProstCodec;

use super::{dialer, plan, secrets, set_tokens, showing};
use crate::harness::{self, TestCluster};

/// In rising order, each with all that a caller can have short of the next.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Needs {
    Nothing,
    AnyToken,
    Read,
    Write,
    Admin,
    AdminEverywhere,
    ClusterKey,
}

const TOKENS: &str = "the-token-of-others admin:other\n\
                      the-token-that-reads read:* admin:other\n\
                      the-token-that-writes write:* admin:other\n\
                      the-token-that-admins write:* admin:default\n\
                      cert reader read:* admin:other\n\
                      cert operator admin:*";

/// Stands for a step of a transaction on `Multiplex`.
const STEP: &str = "step";
/// And these for each kind of command of etcd's API there.
const ETCD_READ: &str = "etcd read";
const ETCD_POLL: &str = "etcd poll";
const ETCD_WRITE: &str = "etcd write";

/// A new RPC needs a line here, and one in the server's `Rule::of`.
const RPCS: &[(&str, Needs)] = &[
    ("/disco.v1.Kv/Get", Needs::Read),
    ("/disco.v1.Kv/GetRange", Needs::Read),
    ("/disco.v1.Kv/ReadRange", Needs::Read),
    ("/disco.v1.Kv/Count", Needs::Read),
    ("/disco.v1.Kv/GetMany", Needs::Read),
    ("/disco.v1.Kv/Watch", Needs::Read),
    // With no changes.
    ("/disco.v1.Kv/Transact", Needs::Read),
    ("/disco.v1.Kv/Renew", Needs::Write),
    ("/disco.v1.Kv/DeleteRange", Needs::Write),
    ("/disco.v1.Kv/PutMany", Needs::Write),
    ("/disco.v1.Kv/Add", Needs::Write),
    ("/disco.v1.Kv/Update", Needs::Write),
    ("/disco.v1.Kv/Put", Needs::Write),
    ("/disco.v1.Kv/Delete", Needs::Write),
    ("/disco.v1.Kv/Batch", Needs::Write),
    ("/disco.v1.Kv/Multiplex", Needs::Write),
    (STEP, Needs::ClusterKey),
    (ETCD_READ, Needs::Read),
    (ETCD_POLL, Needs::Read),
    (ETCD_WRITE, Needs::Write),
    ("/disco.v1.Admin/GetRouteMap", Needs::AnyToken),
    ("/disco.v1.Admin/GetStatus", Needs::AnyToken),
    ("/disco.v1.Admin/CreateNamespace", Needs::Admin),
    ("/disco.v1.Admin/SetNamespace", Needs::Admin),
    ("/disco.v1.Admin/DropNamespace", Needs::Admin),
    ("/disco.v1.Admin/Drain", Needs::AdminEverywhere),
    ("/disco.v1.Admin/Undrain", Needs::AdminEverywhere),
    ("/disco.v1.Admin/Upgrade", Needs::AdminEverywhere),
    ("/disco.v1.Admin/CompareShard", Needs::AdminEverywhere),
    ("/disco.v1.Usage/GetNamespaceStats", Needs::Read),
    ("/disco.v1.Usage/Locate", Needs::Read),
    ("/disco.v1.Usage/GetTop", Needs::AnyToken),
    ("/grpc.health.v1.Health/Check", Needs::Nothing),
    ("/grpc.health.v1.Health/Watch", Needs::Nothing),
    ("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo", Needs::AnyToken),
    ("/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo", Needs::AnyToken),
    ("/disco.internal.Control/Heartbeat", Needs::ClusterKey),
    ("/disco.internal.Reports/GetSizes", Needs::ClusterKey),
    ("/disco.internal.Reports/GetLoad", Needs::ClusterKey),
    ("/disco.internal.Shards/Scan", Needs::ClusterKey),
    ("/disco.internal.Shards/Read", Needs::ClusterKey),
    ("/disco.internal.Shards/Count", Needs::ClusterKey),
];

/// An empty request, which is about the namespace `default` and changes nothing. On `Multiplex`, an empty write.
async fn call(cluster: &TestCluster, dialer: &Dialer, path: &str) -> Result<(), Status> {
    let endpoint = format!("http://{}", cluster.address(0)).try_into().unwrap();
    let heartbeats = path.starts_with("/disco.internal.Control/").then_some(0xd1);
    let mut grpc = Grpc::new(dialer.open(endpoint, heartbeats));
    grpc.ready().await.unwrap();
    let etcd = |kind: etcd_call::Kind| {
        let call = v1::EtcdCall { kind: kind.into(), ..Default::default() };
        ("/disco.v1.Kv/Multiplex", Some(v1::call::Operation::Etcd(call.into())))
    };
    let (path, operation) = match path {
        ETCD_READ => etcd(etcd_call::Kind::Read),
        ETCD_POLL => etcd(etcd_call::Kind::Poll),
        ETCD_WRITE => etcd(etcd_call::Kind::Write),
        STEP => ("/disco.v1.Kv/Multiplex", Some(v1::call::Operation::Internal(Default::default()))),
        _ => (path, Some(v1::call::Operation::Write(Default::default()))),
    };
    let uri = path.parse().unwrap();
    if !path.ends_with("/Multiplex") {
        return grpc.server_streaming(Request::new(()), uri, ProstCodec::<(), ()>::default()).await.map(drop);
    }
    let calls =
        v1::Calls { calls: vec![v1::Call { id: 1, namespace_id: 1, operation }], ..Default::default() };
    let replies =
        grpc.server_streaming(Request::new(calls), uri, ProstCodec::<_, v1::Replies>::default()).await?;
    match replies.into_inner().message().await?.unwrap().replies.remove(0).outcome {
        Some(v1::reply::Outcome::Failure(failure)) => Err(failure.into()),
        _ => Ok(()),
    }
}

#[test]
fn every_rpc_in_the_descriptors_is_walked() {
    let mut described = BTreeSet::new();
    for file in FileDescriptorSet::decode(disco_proto::DESCRIPTOR_SET).unwrap().file {
        for service in &file.service {
            let path = |method: &str| format!("/{}.{}/{method}", file.package(), service.name());
            described.extend(service.method.iter().map(|method| path(method.name())));
        }
    }
    let ours = RPCS.iter().map(|(path, _)| path.to_string()).filter(|path| path.starts_with("/disco."));
    assert_eq!(described, ours.collect());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_rpc_refuses_no_a_wrong_and_a_too_weak_credential() {
    let cluster = harness::start(plan(1)).await;
    set_tokens(&cluster, TOKENS).await;
    let (admin, key) = (secrets(&cluster).token.expose(), secrets(&cluster).cluster_key.expose());
    let (shorter, longer) = (&admin[..admin.len() - 1], format!("{key}0"));
    let plain_text = Dialer::default();
    plain_text.set_token(&secrets(&cluster).cluster_key);
    let callers = [
        (None, Needs::Nothing),
        (Some(shorter), Needs::Nothing),
        (Some(&longer), Needs::Nothing),
        (Some("a-server-with-no-cluster-key"), Needs::Nothing),
        (Some("the-token-of-others"), Needs::AnyToken),
        (Some("the-token-that-reads"), Needs::Read),
        (Some("the-token-that-writes"), Needs::Write),
        (Some("the-token-that-admins"), Needs::Admin),
        (Some(admin), Needs::AdminEverywhere),
        (Some(key), Needs::ClusterKey),
    ];
    let callers = callers.map(|(token, has)| (dialer(&cluster, token), has));
    let certificates =
        [("stranger", Needs::Nothing), ("reader", Needs::Read), ("operator", Needs::AdminEverywhere)];
    let certificates = certificates.map(|(name, has)| (showing(&cluster, name).dialer().unwrap(), has));
    for (dialer, has) in callers.into_iter().chain(certificates).chain([(plain_text, Needs::Nothing)]) {
        for &(path, needs) in RPCS {
            let answer = call(&cluster, &dialer, path).await.err();
            let got = answer
                .as_ref()
                .map(|status| (status.code(), Failure::from_status(status).map(|f| f.reason())));
            let as_it_should = match has {
                // Past its rule, the empty request may well be invalid.
                _ if has >= needs => matches!(got, None | Some((Code::InvalidArgument, _))),
                Needs::Nothing => got == Some((Code::Unauthenticated, Some(Reason::Unauthenticated))),
                _ => got == Some((Code::PermissionDenied, Some(Reason::Forbidden))),
            };
            assert!(as_it_should, "{path} needs {needs:?}, and with {has:?} gave {answer:?}");
        }
        assert_eq!(
            call(&cluster, &dialer, "/disco.v1.Kv/Other").await.unwrap_err().code(),
            Code::Unimplemented
        );
    }
    let log = cluster.log(0);
    assert!([shorter, key, "the-token-"].iter().all(|secret| !log.contains(secret)), "{log}");
}
