//! Calls every method of the etcd port with every kind of credential, in gRPC and in JSON.

use std::collections::BTreeSet;

use disco_etcd::METHODS;
use disco_etcd::messages::*;
use serde_json::json;
use tonic::{Code, Status};

use super::etcd_caller::{EtcdCaller, create_namespaces, watch_everything};
use super::{plan, secrets, set_tokens};
use crate::harness;

/// To the namespace `etcd`, in rising order.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Right {
    None,
    Read,
    Write,
}

const LINES: &str = "the-token-of-others admin:other\n\
                     the-token-that-reads read:etcd admin:other\n\
                     the-token-that-writes write:etcd\n\
                     cert reader read:*\n\
                     cert writer write:*";

/// Stands for a Txn that has a delete deep in the branch that is not taken.
const TXN_THAT_MAY_WRITE: &str = "kv/txn that may write";

/// A new method needs a line here. Authenticate, whose credential is in its message, is walked apart.
const NEEDS: &[(&str, Right)] = &[
    ("kv/range", Right::Read),
    ("kv/txn", Right::Read),
    (TXN_THAT_MAY_WRITE, Right::Write),
    ("kv/put", Right::Write),
    ("kv/deleterange", Right::Write),
    ("kv/compaction", Right::Write),
    ("watch", Right::Read),
    ("lease/grant", Right::Write),
    ("lease/revoke", Right::Write),
    ("lease/keepalive", Right::Write),
    ("lease/timetolive", Right::Read),
    ("lease/leases", Right::Read),
    ("lock/lock", Right::Write),
    ("lock/unlock", Right::Write),
    ("election/campaign", Right::Write),
    ("election/proclaim", Right::Write),
    ("election/resign", Right::Write),
    ("election/leader", Right::Read),
    ("election/observe", Right::Read),
    ("cluster/member/list", Right::Read),
    ("maintenance/status", Right::Read),
    ("maintenance/alarm", Right::Read),
    // It does nothing.
    ("maintenance/defragment", Right::Read),
    ("auth/status", Right::Read),
];
const AUTHENTICATE: &str = "auth/authenticate";

type Refusal = (Code, &'static str);

const NO_CREDENTIAL: Refusal = (Code::InvalidArgument, "etcdserver: user name is empty");
const WRONG_TOKEN: Refusal = (Code::Unauthenticated, "etcdserver: invalid auth token");
const WRONG_PASSWORD: Refusal = (Code::InvalidArgument, "etcdserver: authentication failed");
const DENIED: Refusal = (Code::PermissionDenied, "etcdserver: permission denied");
const PLAIN_TEXT: Refusal = (Code::InvalidArgument, "disco: this server speaks only TLS");

/// What the owner says of the requests below, once they have passed.
const FAULTS: [&str; 5] = [
    "key is not provided",
    "lease not found",
    "has been compacted",
    "election: not leader",
    "session is expired",
];

/// In gRPC and in JSON. A request is empty, unless it would then wait, or be refused before its right is checked.
async fn call(caller: &EtcdCaller, case: &str) -> [Result<(), Status>; 2] {
    let method = case.split(' ').next().unwrap();
    let (grpc, json) = match case {
        TXN_THAT_MAY_WRITE => {
            let around = |request| TxnRequest {
                failure: vec![RequestOp { request: Some(request) }],
                ..Default::default()
            };
            let inner = around(request_op::Request::RequestDeleteRange(Default::default()));
            let json = json!({"failure": [{"request_txn": {"failure": [{"request_delete_range": {}}]}}]});
            (caller.call(method, around(request_op::Request::RequestTxn(inner))).await, json)
        }
        "watch" => (caller.call(method, watch_everything()).await, json!({"create_request": {}})),
        // There is no such lease.
        "lock/lock" => {
            (caller.call(method, LockRequest { lease: 1, ..Default::default() }).await, json!({"lease": 1}))
        }
        "election/campaign" => (
            caller.call(method, CampaignRequest { lease: 1, ..Default::default() }).await,
            json!({"lease": 1}),
        ),
        "election/proclaim" => {
            let request = ProclaimRequest { leader: Some(Default::default()), ..Default::default() };
            (caller.call(method, request).await, json!({"leader": {}}))
        }
        "election/resign" => (
            caller.call(method, ResignRequest { leader: Some(Default::default()) }).await,
            json!({"leader": {}}),
        ),
        _ => (caller.call(method, ()).await, json!({})),
    };
    [grpc, caller.json(method, &json).await.map(drop)]
}

#[track_caller]
fn expect(answers: [Result<(), Status>; 2], refusal: Option<Refusal>, what: &str) {
    let as_it_should = |answer: &Result<(), Status>| match (answer, refusal) {
        (Ok(()), _) => refusal.is_none(),
        (Err(status), None) => FAULTS.iter().any(|fault| status.message().contains(fault)),
        (Err(status), Some((code, text))) => status.code() == code && status.message().starts_with(text),
    };
    assert!(answers.iter().all(as_it_should), "{what}: wanted {refusal:?}, and got {answers:?}");
}

#[test]
fn every_method_is_walked() {
    let walked = NEEDS.iter().map(|(method, _)| *method).filter(|method| *method != TXN_THAT_MAY_WRITE);
    let methods = METHODS.iter().map(|method| method.json_path);
    assert_eq!(BTreeSet::from_iter(walked.chain([AUTHENTICATE])), methods.collect());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_method_refuses_no_a_wrong_and_a_too_weak_credential() {
    let cluster = harness::start(plan(1).etcd()).await;
    set_tokens(&cluster, LINES).await;
    create_namespaces(&cluster, &["etcd", "other"]).await;
    let (admin, plain_text) = (secrets(&cluster).token.expose(), EtcdCaller::plain_text(&cluster));
    let showing = |name| EtcdCaller::new(&cluster, name);
    let (nobody, writer) = (showing(None), showing(Some("writer")));
    // The leader of the election with no name.
    writer.call::<()>("kv/put", PutRequest { key: "/1".into(), ..Default::default() }).await.unwrap();

    let shorter = &admin[..admin.len() - 1];
    let callers = [
        ("nothing", nobody.clone(), Right::None, NO_CREDENTIAL),
        ("a wrong token", nobody.with_token(shorter), Right::None, WRONG_TOKEN),
        ("no cluster key", nobody.with_token("a-server-with-no-cluster-key"), Right::None, WRONG_TOKEN),
        ("a namespace alone", nobody.with_token("namespace=etcd"), Right::None, WRONG_TOKEN),
        ("plain text", plain_text.with_token(admin), Right::None, PLAIN_TEXT),
        ("another's token", nobody.with_token("namespace=etcd the-token-of-others"), Right::None, DENIED),
        ("a reader's token", nobody.with_token("the-token-that-reads"), Right::Read, DENIED),
        ("a writer's token", nobody.with_token("Bearer the-token-that-writes"), Right::Write, DENIED),
        ("a stranger's certificate", showing(Some("stranger")), Right::None, NO_CREDENTIAL),
        ("a reader's certificate", showing(Some("reader")), Right::Read, DENIED),
        ("a writer's certificate", writer.clone(), Right::Write, DENIED),
        ("that, and a wrong token", writer.with_token(shorter), Right::None, WRONG_TOKEN),
        ("that, and a reader's token", writer.with_token("the-token-that-reads"), Right::Read, DENIED),
    ];
    for (shown, caller, has, refusal) in callers {
        for &(case, needs) in NEEDS {
            expect(
                call(&caller, case).await,
                (has < needs).then_some(refusal),
                &format!("{case} with {shown}"),
            );
        }
    }

    for (caller, password, refusal) in [
        (&nobody, "", Some(WRONG_PASSWORD)),
        (&nobody, shorter, Some(WRONG_PASSWORD)),
        (&nobody.with_token(admin), shorter, Some(WRONG_PASSWORD)),
        (&writer, shorter, Some(WRONG_PASSWORD)),
        (&writer, "", Some(WRONG_PASSWORD)),
        (&plain_text, admin, Some(PLAIN_TEXT)),
        (&nobody, "the-token-that-reads", None),
    ] {
        let grpc = caller
            .call(AUTHENTICATE, AuthenticateRequest { name: "root".into(), password: password.into() })
            .await;
        let json = caller.json(AUTHENTICATE, &json!({"name": "root", "password": password})).await;
        expect([grpc, json.map(drop)], refusal, &format!("the password {password:?}"));
    }
    let log = cluster.log(0);
    assert!([shorter, "the-token-"].iter().all(|secret| !log.contains(secret)), "{log}");
}
