//! `import etcd://…`, from a real etcd.

use std::sync::Once;
use std::time::Duration;

use disco_client::{Mode, NamespaceOptions};
use disco_testbed::cluster::Authority;
use disco_testbed::peers::EtcdCluster;
use disco_testbed::{Ports, Process, wait};
use disco_transfer::{Copied, Remote, Stopped, Url};
use etcd_client::{GetOptions, LeaseGrantOptions, PutOptions, Txn, TxnOp, WatchOptions};

use super::*;
use crate::harness::{disco, refused};
use crate::sample::connect;

/// The key, the value, and its revisions of creation and change, version and lease.
type Row = (Vec<u8>, Vec<u8>, [i64; 4]);

const LEASE: i64 = 0x10;
const KEYLESS_LEASE: i64 = 0x20;
const DOOMED_LEASE: i64 = 0x30;
const TTL: i64 = 1_000;

/// With the revision.
async fn rows(etcd: &etcd_client::Client) -> (Vec<Row>, i64) {
    let mut kv = etcd.kv_client().max_decoding_message_size(usize::MAX);
    let all = kv.get("", Some(GetOptions::new().with_all_keys())).await.unwrap();
    let row = |kv: &etcd_client::KeyValue| {
        (
            kv.key().into(),
            kv.value().into(),
            [kv.create_revision(), kv.mod_revision(), kv.version(), kv.lease()],
        )
    };
    (all.kvs().iter().map(row).collect(), all.header().unwrap().revision())
}

/// Enough for several pages and parts. Some keys of the first page and of the last have leases.
async fn fill(etcd: &mut etcd_client::Client) {
    for id in [LEASE, KEYLESS_LEASE, DOOMED_LEASE] {
        etcd.lease_grant(TTL, Some(LeaseGrantOptions::new().with_id(id))).await.unwrap();
    }
    for group in 0..30 {
        let puts = Vec::from_iter((0..120).map(|n| TxnOp::put(format!("k{n:03}/{group}"), "v", None)));
        etcd.txn(Txn::new().and_then(puts)).await.unwrap();
    }
    for key in ["large/1", "large/2", "large/3"] {
        etcd.put(key, vec![7; 1_500_000], None).await.unwrap();
    }
    for (key, lease) in [(&b"\0"[..], 0), (b"a", 0), (b"a", LEASE), (b"y", DOOMED_LEASE), (b"\xff", LEASE)] {
        etcd.put(key, "", Some(PutOptions::new().with_lease(lease))).await.unwrap();
    }
    etcd.delete("k000/0", None).await.unwrap();
}

fn etcdctl(address: &str, line: &str) {
    let output =
        std::process::Command::new("etcdctl").args(["--endpoints", address]).args(line.split(' ')).output();
    assert!(output.as_ref().unwrap().status.success(), "{line}: {output:?}");
}

/// Runs these lines of `etcdctl` after the first page. The last page has not been asked for by then.
async fn import_around(client: Client, address: &str, lines: Vec<String>) -> Result<Copied, Stopped> {
    let url = Url::parse(&format!("etcd://{address}")).unwrap().unwrap();
    let remote = Remote { url, dialer: Default::default(), timeout: wait::MAX_WAIT, drop_ttl: false };
    let (once, address) = (Once::new(), address.to_owned());
    let meddle = move |_| once.call_once(|| lines.iter().for_each(|line| etcdctl(&address, line)));
    remote.write(client, Mode::Etcd, meddle, std::future::pending()).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs etcd"]
async fn an_etcd_is_copied_at_one_revision_or_refused() {
    let cluster = harness::start(harness::plan(Backend::Embedded).servers(1).etcd()).await;
    let (client, peer) = (connect(&cluster).await, EtcdCluster::start(1).await.unwrap());
    let (url, address) = (peer.url().to_string(), &peer.url().addresses[0]);
    let mut source = etcd_client::Client::connect([address], None).await.unwrap();
    let new = async |name| client.create_namespace(name, NamespaceOptions::new(Mode::Etcd)).await.unwrap();
    let import = |name| cluster.disco(&["import", &url, "--namespace", name]);
    new("empty").await;
    assert_eq!(printed(&mut import("empty")).await, "imported 0 keys and 0 leases of etcd at revision 1\n");
    fill(&mut source).await;
    let (wanted, revision) = rows(&source).await;

    // An ordinary namespace gets lifetimes. The first address has nobody.
    let nobody = Ports::reserve(1).unwrap();
    let both = format!("etcd://{},{address}", nobody.address(0));
    let summary = format!("imported 3606 keys of etcd at revision {revision}, 3 with a lifetime\n");
    assert_eq!(printed(&mut cluster.disco(&["import", &both])).await, summary);
    assert!(contents(&client).await.into_iter().eq(wanted.iter().map(|row| (row.0.clone(), row.1.clone()))));
    let ttl = client.get("a").await.unwrap().unwrap().ttl.unwrap();
    assert!(ttl > Duration::from_secs(TTL as u64 - 120), "{ttl:?}");

    new("whole").await;
    let summary = format!("imported 3606 keys and 3 leases of etcd at revision {revision}\n");
    assert_eq!(printed(&mut import("whole")).await, summary);
    refused(&mut import("whole"), "just created. Nothing was written").await;
    refused(import("whole").arg("--drop-ttl"), "keep their leases").await;
    refused(&mut cluster.disco(&["import", "-", "--namespace", "whole"]), "only from etcd://").await;

    // What changes meanwhile is not copied, except that a lease which is gone by then has no time left.
    let etcd = client.create_namespace("etcd", NamespaceOptions::new(Mode::Etcd)).await;
    let lines = ["put z late", "del large/1", "lease revoke 30"].map(String::from).into();
    let target = etcd.unwrap_or_else(|_| client.with_namespace("etcd"));
    assert_eq!(import_around(target, address, lines).await.unwrap().keys, 3606);
    let mut copy = etcd_client::Client::connect(cluster.etcd_endpoints(), None).await.unwrap();
    let resumed = WatchOptions::new().with_all_keys().with_start_revision(revision + 1);
    let mut watch = copy.watch("", Some(resumed)).await.unwrap();
    let event = loop {
        let response = tokio::time::timeout(wait::MAX_WAIT, watch.message()).await.unwrap().unwrap().unwrap();
        assert!(!response.canceled(), "{response:?}");
        if let Some(event) = response.events().first() {
            break event.kv().unwrap().clone();
        }
    };
    assert_eq!((event.key(), event.version(), event.mod_revision()), (&b"y"[..], 0, revision + 2));
    assert!(rows(&copy).await.0.iter().eq(wanted.iter().filter(|row| row.0 != b"y")));
    for id in [LEASE, KEYLESS_LEASE] {
        let ours = copy.lease_time_to_live(id, None).await.unwrap();
        let theirs = source.lease_time_to_live(id, None).await.unwrap().ttl();
        assert!(
            ours.granted_ttl() == TTL && (theirs..theirs + 60).contains(&ours.ttl()),
            "{ours:?} {theirs}"
        );
    }
    copy.lease_revoke(LEASE).await.unwrap();
    assert_eq!(rows(&copy).await.0.len(), 3603);

    let lines = vec!["put z later".into(), format!("compact {}", rows(&source).await.1 + 1)];
    let stopped = import_around(new("cut").await, address, lines).await.unwrap_err();
    assert!(stopped.cause.to_string().contains("compacted revision") && stopped.written > 0, "{stopped:?}");
    refused(&mut import("cut"), "has not ended").await;

    source.put("z".repeat(8_193), "", None).await.unwrap();
    refused(&mut disco(&["import", &url, "--dry-run"]), "(8193 bytes)").await;
    new("long").await;
    assert_failed(&run(&mut import("long")).await, 2, &["8192", "drop the namespace"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs etcd"]
async fn an_etcd_may_need_a_login_and_send_a_page_that_is_too_large() {
    let (_turn, peer) = (harness::turn().await, EtcdCluster::start(1).await.unwrap());
    let (url, address) = (peer.url().to_string(), &peer.url().addresses[0]);
    let mut source = etcd_client::Client::connect([address], None).await.unwrap();
    for number in 0..40 {
        source
            .put(format!("{number:02}"), vec![7; if number < 16 { 1 } else { 1_500_000 }], None)
            .await
            .unwrap();
    }
    for line in ["user add root:hidden", "user grant-role root root", "auth enable"] {
        etcdctl(address, line);
    }
    let check = || disco(&["import", &url, "--dry-run"]);
    refused(&mut check(), "--source-auth-file").await;
    refused(check().env("DISCO_SOURCE_AUTH", "root:wrong"), "authentication failed").await;
    let summary = printed(check().env("DISCO_SOURCE_AUTH", "root:hidden")).await;
    assert_eq!(summary, "checked 40 keys of etcd at revision 41; nothing was written\n");
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn an_etcd_may_need_a_client_certificate() {
    let (dir, ports) = (tempfile::tempdir().unwrap(), Ports::reserve(2).unwrap());
    let authority = Authority::new().unwrap();
    let (server, caller) = (authority.issue("127.0.0.1").unwrap(), authority.issue_client("me").unwrap());
    let files = [
        ("ca", authority.pem()),
        ("s.crt", server.0),
        ("s.key", server.1),
        ("c.crt", caller.0),
        ("c.key", caller.1),
    ];
    files.iter().for_each(|(name, pem)| std::fs::write(dir.path().join(name), pem).unwrap());
    let (clients, peers) = (ports.address(0), ports.address(1));
    let settings = format!(
        "--listen-client-urls https://{clients} --advertise-client-urls https://{clients} \
         --listen-peer-urls http://{peers} --initial-advertise-peer-urls http://{peers} \
         --initial-cluster default=http://{peers} --enable-grpc-gateway=false \
         --cert-file s.crt --key-file s.key --trusted-ca-file ca --client-cert-auth"
    );
    let mut etcd = Process::command("etcd");
    etcd.args(settings.split(' ')).current_dir(&dir).env("ETCD_UNSUPPORTED_ARCH", "arm64");
    let _etcd = Process::spawn(&mut etcd, &dir.path().join("log")).unwrap();
    let check = async |flags: &str| {
        let mut import = disco(&["import", &format!("etcd://{clients}"), "--dry-run"]);
        run(import.args(flags.split_whitespace()).current_dir(&dir)).await
    };
    let probe =
        async || match check("--source-tls-ca ca --source-client-cert c.crt --source-client-key c.key").await
        {
            output if output.stdout.starts_with(b"checked 0 keys of etcd") => Ok(()),
            output => Err(format!("{output:?}")),
        };
    wait::until("etcd to take the certificate", probe).await.unwrap();
    for flags in ["", "--source-tls-ca ca"] {
        assert_failed(&check(flags).await, 3, &["cannot reach etcd", "--source-client-cert"]);
    }
}
