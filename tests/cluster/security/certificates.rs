//! Clients that are known by a certificate.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use disco_client::wire::{self, Channel};
use disco_client::{Builder, ErrorKind, Mode, NamespaceOptions, Watch};
use disco_proto::v1::GetRequest;
use disco_proto::v1::kv_client::KvClient;
use disco_testbed::cluster::Authority;
use disco_testbed::wait;
use tokio::io::AsyncReadExt;
use tokio_rustls::rustls::sign::{CertifiedKey, SingleCertAndKey};
use tokio_rustls::rustls::version::{TLS12, TLS13};
use tonic::Status;

use super::{anonymous, kind, plan, replace, secrets, set_tokens, showing, tls};
use crate::events::Events;
use crate::harness::{self, TestCluster, refused, run};

const LINES: &str = "cert system:shop write:default read:prices\n\
                     cert \"Zoë Smith\" admin:*\n\
                     the-token-that-reads read:default";

fn with(cluster: &TestCluster, (certificate, key): &(String, String)) -> Builder {
    anonymous(cluster).client_cert(certificate, key)
}

async fn assert_unauthenticated(builder: Builder, cause: &str) {
    let error = builder.connect().await.expect_err(cause);
    assert!(error.kind() == ErrorKind::Unauthenticated && error.to_string().contains(cause), "{error}");
}

fn plain_grpc(cluster: &TestCluster, builder: Builder) -> KvClient<Channel> {
    KvClient::new(builder.dialer().unwrap().channel(&cluster.address(0)).unwrap())
}

async fn get(kv: &KvClient<Channel>) -> Result<(), Status> {
    kv.clone().get(GetRequest { key: "k".into(), ..Default::default() }).await.map(drop)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_certificate_has_the_rights_of_its_name_if_the_authority_vouches_for_it() {
    let cluster = harness::start(plan(2)).await;
    set_tokens(&cluster, LINES).await;
    let zoe = showing(&cluster, "Zoë Smith").connect().await.unwrap();
    zoe.create_namespace("prices", NamespaceOptions::new(Mode::Default)).await.unwrap();
    let shop = showing(&cluster, "system:shop").connect().await.unwrap();
    for key in 0..8 {
        shop.put([key], "v").await.unwrap();
    }
    assert_eq!(shop.with_namespace("prices").get("tea").await.unwrap(), None);
    let error = shop.with_namespace("prices").put("tea", "0").await.unwrap_err();
    assert!(error.to_string().contains("the certificate lacks the right write:prices"), "{error}");
    // One of the two servers has to forward.
    for address in cluster.endpoints() {
        let channel = showing(&cluster, "system:shop").dialer().unwrap().channel(&address).unwrap();
        get(&KvClient::new(channel)).await.unwrap();
    }

    let (ours, hour) = (&secrets(&cluster).client_authority, Duration::from_secs(3_600));
    let intermediate = ours.delegate(SystemTime::now() + hour).unwrap();
    let (certificate, key) = intermediate.issue_client("system:shop").unwrap();
    with(&cluster, &(certificate.clone() + &intermediate.pem(), key.clone())).connect().await.unwrap();
    let foreign = Authority::new().unwrap().issue_client("system:shop").unwrap();
    let read = |flag| fs::read_to_string(secrets(&cluster).file(flag)).unwrap();
    for (pair, cause) in [
        (&ours.issue_client("system:Shop").unwrap(), "no cert line for \"system:Shop\""),
        (&ours.issue_client(secrets(&cluster).cluster_key.expose()).unwrap(), "no cert line"),
        (&ours.issue_client_until("system:shop", SystemTime::now() - hour).unwrap(), "has expired"),
        (&foreign, "not signed by an authority"),
        (&(certificate, key), "not signed by an authority"),
        (&(read("tls-cert"), read("tls-key")), "not signed by an authority"),
    ] {
        assert_unauthenticated(with(&cluster, pair), cause).await;
    }
    let is_logged = |server| cluster.log(server).contains("no cert line for \"system:Shop\"");
    let logged = async || cluster.running().into_iter().any(is_logged).then_some(()).ok_or(String::new());
    disco_testbed::wait::until("the name to be logged", logged).await.unwrap();

    for builder in [showing(&cluster, "Zoë Smith"), with(&cluster, &foreign)] {
        let reader = builder.clone().token("the-token-that-reads").connect().await.unwrap();
        assert!(reader.get([0]).await.unwrap().is_some());
        assert_eq!(kind(reader.delete([0]).await), ErrorKind::Forbidden);
        assert_unauthenticated(builder.token("a-token-that-nobody-knows"), "the token is wrong").await;
    }

    a_certificate_is_of_no_use_without_its_key(&cluster).await;
    commands_show_a_certificate(&cluster).await;
}

async fn a_certificate_is_of_no_use_without_its_key(cluster: &TestCluster) {
    let issue = || secrets(cluster).client_authority.issue_client("system:shop").unwrap();
    let ((certificate, own_key), (_, other_key)) = (issue(), issue());
    for version in [&TLS12, &TLS13] {
        for key in [&own_key, &other_key] {
            // Unlike our client, this does not check that the two belong together.
            let signer =
                wire::crypto_provider().key_provider.load_private_key(wire::private_key(key).unwrap());
            let pair = CertifiedKey::new(wire::certificates(&certificate).unwrap(), signer.unwrap());
            let mut config = tls::config(cluster, version);
            config.client_auth_cert_resolver = Arc::new(SingleCertAndKey::from(pair));
            // A server of HTTP/2 speaks first.
            let greeting = async { tls::connect(config, &cluster.address(0)).await?.read_u8().await }.await;
            assert_eq!(greeting.is_ok(), *key == own_key, "{version:?} gave {greeting:?}");
        }
    }
}

async fn commands_show_a_certificate(cluster: &TestCluster) {
    let dir = secrets(cluster).file("");
    let (certificate, key) = secrets(cluster).client_authority.issue_client("system:shop").unwrap();
    fs::write(dir.join("both.pem"), format!("\u{feff}{key}{certificate}").replace('\n', "\r\n")).unwrap();
    fs::write(dir.join("shop.pem"), certificate).unwrap();
    fs::write(dir.join("shop.key"), key).unwrap();
    let disco = |args: &str| {
        let mut command = cluster.disco(&Vec::from_iter(args.split(' ')));
        command.current_dir(&dir).env("DISCO_TLS_CA", "tls-ca");
        command
    };
    assert!(run(&mut disco("--client-cert shop.pem put k v --client-key shop.key")).await.status.success());
    let both = [("DISCO_CLIENT_CERT", "both.pem"), ("DISCO_CLIENT_KEY", "both.pem")];
    assert_eq!(run(disco("get k").envs(both)).await.stdout, b"v");
    for (args, cause) in [
        ("--client-cert shop.pem", "go together"),
        (
            "--client-cert shop.key --client-key shop.key",
            "--client-cert \"shop.key\": it holds no certificate",
        ),
        (
            "--client-cert shop.pem --client-key shop.pem",
            "--client-key \"shop.pem\": it holds no private key",
        ),
        ("--client-cert shop.pem --client-key tls-key", "not the key of the certificate"),
        ("--client-cert tls-cert --client-key tls-key", "--tls-client-ca"),
    ] {
        refused(&mut disco(&format!("get k {args}")), cause).await;
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_open_connection_loses_its_rights_with_its_line_its_authority_or_its_last_second() {
    let cluster = harness::start(plan(1)).await;
    set_tokens(&cluster, LINES).await;
    let admin = cluster.client().connect().await.unwrap();
    let shop = showing(&cluster, "system:shop").connect().await.unwrap();
    let mut events: Events = shop.watch(Watch::prefix("")).await.unwrap().into();
    shop.put("before", "").await.unwrap();
    events.expect(&["ready", "put before="]).await;
    set_tokens(&cluster, "cert \"Zoë Smith\" read:*").await;
    admin.put("after", "").await.unwrap();
    assert_eq!(kind(events.next().await), ErrorKind::Unauthenticated);
    assert_eq!(kind(shop.get("after").await), ErrorKind::Unauthenticated);

    let (old, new) = (&secrets(&cluster).client_authority, Authority::new().unwrap());
    let by_old = plain_grpc(&cluster, showing(&cluster, "Zoë Smith"));
    let by_new = plain_grpc(&cluster, with(&cluster, &new.issue_client("Zoë Smith").unwrap()));
    get(&by_old).await.unwrap();
    get(&by_new).await.unwrap_err();
    replace(&cluster, &[("tls-client-ca", "damaged")], "keeping the certificates as before").await;
    get(&by_old).await.unwrap();
    replace(&cluster, &[("tls-client-ca", &(old.pem() + &new.pem()))], "reloaded the certificates").await;
    get(&by_old).await.unwrap();
    get(&by_new).await.unwrap();
    replace(&cluster, &[("tls-client-ca", &new.pem())], "reloaded the certificates").await;
    get(&by_new).await.unwrap();
    // The first call finds its connection closed. Later ones make another, and hear why.
    let closed = get(&by_old).await.unwrap_err();
    assert_ne!(closed.code(), tonic::Code::Unauthenticated, "{closed}");
    until_refused(&by_old, "not signed by an authority").await;

    // On a slow machine, the first of these may expire before it is shown.
    for lifetime in [1, 4, 30].map(Duration::from_secs) {
        let brief = new.issue_client_until("Zoë Smith", SystemTime::now() + lifetime).unwrap();
        let kv = plain_grpc(&cluster, with(&cluster, &brief));
        if get(&kv).await.is_ok() {
            return until_refused(&kv, "has expired").await;
        }
    }
    panic!("no certificate was accepted before its expiry");
}

async fn until_refused(kv: &KvClient<Channel>, cause: &str) {
    let is_refused = async || match get(kv).await {
        Err(status) if status.message().contains(cause) => Ok(()),
        other => Err(format!("{other:?}")),
    };
    wait::until(cause, is_refused).await.unwrap();
}
