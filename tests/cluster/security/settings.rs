//! What the commands say when settings are wrong, or do not match.

use std::fs;

use disco_testbed::cluster::{Authority, status_through};
use disco_testbed::wait;

use super::{plan, secrets, set_tokens};
use crate::harness::{self, Backend, disco, refused, run};

/// Longer than a test waits, so a refusal has to come before it.
const TIMEOUT: &str = "--timeout=1h";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_client_is_told_at_once_what_does_not_match() {
    let cluster = harness::start(plan(1)).await;
    let open =
        harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "1"]).start().await.unwrap();
    let (dir, token) = (secrets(&cluster).file(""), secrets(&cluster).token.expose());
    fs::write(dir.join("other-ca"), Authority::new().unwrap().pem()).unwrap();
    fs::write(dir.join("wrong-token"), "a-token-that-nobody-knows").unwrap();
    let get = |args: &[&str]| {
        let mut command = cluster.disco(&["get", "k", TIMEOUT]);
        command.args(args).current_dir(&dir);
        command
    };
    let by_name = cluster.address(0).replace("127.0.0.1", "localhost");
    for (args, cause) in [
        (&["--token-file", "token-file"][..], "speaks only TLS"),
        (&["--tls-ca", "other-ca"], "not signed by a trusted authority"),
        (&["--tls-ca", "tls-ca", "--endpoints", &by_name], "not valid for name \"localhost\""),
        (&["--tls-ca", "tls-ca", "--endpoints", &open.address(0)], "does not speak TLS"),
        (&["--tls-ca", "tls-ca"], "needs a bearer token"),
        (&["--tls-ca", "tls-ca", "--token-file", "wrong-token"], "the token is wrong"),
        (&["--tls-ca", "tls-ca", "--token-file", "access-file"], "the token alone"),
        (&["--tls-ca", "tls-key"], "holds no certificate"),
        (&["--token-file", "absent"], "--token-file \"absent\""),
    ] {
        refused(&mut get(args), cause).await;
    }

    let as_windows_saves = |text: &str| -> Vec<u8> {
        format!("\u{feff}{text}\n").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect()
    };
    fs::write(dir.join("ca.txt"), as_windows_saves(&secrets(&cluster).ca)).unwrap();
    fs::write(dir.join("token.txt"), as_windows_saves(token)).unwrap();
    let mut put = cluster.disco(&["--tls-ca", "ca.txt", "put", "k", "v", "--token-file", "token.txt"]);
    assert!(run(put.current_dir(&dir).env("DISCO_TOKEN", "the-flag-comes-first")).await.status.success());
    assert_eq!(run(get(&[]).env("DISCO_TLS_CA", "tls-ca").env("DISCO_TOKEN", token)).await.stdout, b"v");
    let mut by_system = get(&["--tls"]);
    by_system.env("SSL_CERT_FILE", "tls-ca").env("DISCO_TOKEN_FILE", "token-file");
    assert_eq!(run(&mut by_system).await.stdout, b"v");
    let mut bench =
        disco(&["bench", "--workload=a", "--keys=10", "--warmup=0s", "--duration=100ms", "--target"]);
    bench.arg(format!("disco://{}", cluster.address(0))).args(["--tls-ca", "tls-ca"]).current_dir(&dir);
    refused(&mut bench, "needs a bearer token").await;
    assert!(run(bench.args(["--token-file", "token-file"])).await.status.success());
    set_tokens(&cluster, "the-token-for-another-namespace read:other").await;
    fs::write(dir.join("one.jsonl"), r#"{"key":"k","value":"v"}"#).unwrap();
    for transfer in [&["import", "one.jsonl"][..], &["export"]] {
        let mut command = cluster.disco(&[transfer, &["--tls-ca", "tls-ca"]].concat());
        command.current_dir(&dir).env("DISCO_TOKEN", "the-token-for-another-namespace");
        refused(&mut command, "lacks the right").await;
    }
    let help = run(disco(&["get", "--help"]).env("DISCO_TOKEN", token)).await;
    assert!(!String::from_utf8_lossy(&help.stdout).contains(token));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_server_refuses_settings_that_cannot_work_and_takes_them_from_a_file() {
    let mut cluster = harness::start(plan(0)).await;
    let server = cluster.add_server().unwrap();
    let (dir, address) = (secrets(&cluster).file(""), cluster.address(server));
    let authority = Authority::new().unwrap();
    let (certificate, key) = authority.issue("db.example").unwrap();
    for (name, content) in [("other-ca", authority.pem()), ("other-cert", certificate), ("other-key", key)] {
        fs::write(dir.join(name), content).unwrap();
    }
    let settings = "tls-cert = 'tls-cert'\ntls_key = 'tls-key'\ntls-ca = 'tls-ca'\naccess-file = 'access-file'\n\
                    cluster-key-file = 'cluster-key-file'\ninsecure = false\nmax-calls = 10";
    fs::write(dir.join("all.toml"), settings).unwrap();
    let serve = |args: &str| {
        let mut serve = disco(&["serve", "--coordinator", &cluster.coordinator_url(), "--listen", &address]);
        serve.arg("--shared").arg(cluster.shared_dir()).arg("--local").arg(cluster.local_dir(server));
        serve.args(args.split(' ')).current_dir(&dir);
        serve
    };
    let exposed = format!("--listen {} --advertise {address}", address.replace("127.0.0.1", "0.0.0.0"));
    for (args, cause) in [
        (&*exposed, "or --insecure"),
        ("--etcd-listen 0.0.0.0:0", "or --insecure"),
        ("--tls-cert tls-cert", "go together"),
        ("--access-file access-file", "needs --cluster-key-file"),
        ("--tls-client-ca tls-client-ca", "needs --tls-cert"),
        ("--tls-cert tls-cert --tls-key tls-key --tls-client-ca tls-client-ca", "needs --access-file"),
        ("--config all.toml --tls-client-ca tls-key", "--tls-client-ca \"tls-key\": it holds no certificate"),
        ("--insecure=perhaps", "true or false"),
        ("--max-calls 0", "from 1 to"),
        ("--config all.toml --tls-key other-key", "not the key of --tls-cert"),
        ("--config all.toml --tls-key tls-cert", "no private key"),
        ("--config all.toml --tls-ca other-ca", "not signed by a trusted authority"),
        ("--config all.toml --tls-ca other-ca --tls-cert other-cert", "not valid for name \"127.0.0.1\""),
        ("--config all.toml --access-file token-file", "line 1: the token has no rights"),
        ("--config all.toml --cluster-key-file token-file", "also a cluster key"),
    ] {
        refused(&mut serve(args), cause).await;
    }

    let _server = serve("--config all.toml").stderr(std::process::Stdio::null()).spawn().unwrap();
    wait::until("the server", async || status_through(&cluster.dialer(), &address).await).await.unwrap();
    refused(cluster.disco(&["status", "--tls-ca", "tls-ca"]).current_dir(&dir), "needs a bearer token").await;
}
