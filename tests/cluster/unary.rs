//! The plain gRPC calls, with no routing, request id or stream.

use bytes::Bytes;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::*;
use futures::TryStreamExt;
use tonic::Code;
use tonic::transport::Channel;

use crate::harness::{self, Backend, TestCluster};

on_both_backends!(any_server_answers_for_any_key_and_through_a_failover);

async fn kv(cluster: &TestCluster, server: usize) -> KvClient<Channel> {
    KvClient::connect(format!("http://{}", cluster.address(server))).await.unwrap()
}

fn put(key: &Bytes) -> PutRequest {
    PutRequest { key: key.clone(), value: key.clone(), ..Default::default() }
}

fn get(key: &Bytes) -> GetRequest {
    GetRequest { key: key.clone(), ..Default::default() }
}

async fn any_server_answers_for_any_key_and_through_a_failover(backend: Backend) {
    let mut cluster = harness::start(harness::plan(backend)).await;
    let (mut writer, mut reader) = (kv(&cluster, 0).await, kv(&cluster, 1).await);
    let mut stored = Vec::new();
    for number in 0..60 {
        if number == 30 {
            cluster.kill(2);
        }
        let key = Bytes::from(format!("key{number:02}"));
        let version = writer.put(put(&key)).await.unwrap().into_inner().version;
        let read = reader.get(get(&key)).await.unwrap().into_inner();
        assert_eq!(read, GetResponse { found: true, value: key.clone(), version });
        stored.push(Entry { key: key.clone(), value: key, version });
    }

    let last = stored.pop().unwrap().key;
    reader.delete(DeleteRequest { key: last.clone(), ..Default::default() }).await.unwrap();
    assert_eq!(writer.get(get(&last)).await.unwrap().into_inner(), GetResponse::default());
    let pages =
        reader.get_range(GetRangeRequest { prefix: "key".into(), ..Default::default() }).await.unwrap();
    assert_eq!(pages.into_inner().map_ok(|page| page.entries).try_concat().await.unwrap(), stored);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_server_checks_every_request_by_itself() {
    let cluster = harness::start(harness::plan(Backend::Embedded).servers(1)).await;
    let (mut kv, key) = (kv(&cluster, 0).await, Bytes::from("k"));
    let version = kv.put(put(&key)).await.unwrap().into_inner().version;

    let refused = [
        (put(&Bytes::new()), Code::InvalidArgument),
        (put(&vec![1; (8 << 10) + 1].into()), Code::InvalidArgument),
        (PutRequest { value: vec![1; (2 << 20) + 1].into(), ..put(&key) }, Code::InvalidArgument),
        (PutRequest { request_id: Some(RequestId::default()), ..put(&key) }, Code::InvalidArgument),
        (PutRequest { namespace: "missing".into(), ..put(&key) }, Code::NotFound),
        (PutRequest { cluster_id: "another".into(), ..put(&key) }, Code::PermissionDenied),
        (
            PutRequest { condition: Some(put_request::Condition::IfAbsent(true)), ..put(&key) },
            Code::FailedPrecondition,
        ),
    ];
    for (request, code) in refused {
        let status = kv.put(request).await.unwrap_err();
        assert!(
            status.code() == code && Failure::from_status(&status).is_some(),
            "wanted {code:?}: {status:?}"
        );
    }
    let delete = |key: &'static str| Mutation { key: key.into(), value: None };
    let scattered = BatchRequest { mutations: vec![delete("k"), delete("other")], ..Default::default() };
    assert_eq!(kv.batch(scattered).await.unwrap_err().code(), Code::InvalidArgument);
    assert_eq!(kv.get(get(&key)).await.unwrap().into_inner().version, version, "a refusal changed the key");

    let conditions = vec![Condition { key: key.clone(), version: Some(version) }];
    kv.batch(BatchRequest { conditions, mutations: vec![delete("k")], ..Default::default() }).await.unwrap();
    assert!(!kv.get(get(&key)).await.unwrap().into_inner().found);
}
