//! ZooKeeper's logins and ACLs.

use zookeeper_client as zk;

use super::secrets;
use crate::harness::{self, Backend, disco, refused, run};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs ZooKeeper"]
async fn every_znode_is_for_the_clusters_user_alone() {
    let plan = harness::plan(Backend::ZooKeeper).secure().servers(1).init_args(&["--shards", "2"]);
    let cluster = harness::start(plan).await;
    let (url, login) = (cluster.coordinator_url(), cluster.coordinator_login().unwrap());
    let host = url.trim_start_matches("zk://").trim_end_matches("/disco");
    let owner =
        zk::Client::connector().with_auth("digest", login.expose().as_bytes()).connect(host).await.unwrap();
    let stranger = zk::Client::connect(host).await.unwrap();
    let (mut left, mut seen) = (vec!["/disco".to_owned()], 0);
    while let Some(path) = left.pop() {
        let (acls, _) = owner.get_acl(&path).await.unwrap();
        assert!(acls.len() == 1 && acls[0].id().starts_with("disco:"), "{path}: {acls:?}");
        assert_eq!(stranger.get_data(&path).await.unwrap_err(), zk::Error::NoAuth);
        left.extend(owner.list_children(&path).await.unwrap().iter().map(|child| format!("{path}/{child}")));
        seen += 1;
    }
    assert!(seen >= 11, "{seen}");

    std::fs::write(cluster.dir().join("wrong"), "disco:guess\n").unwrap();
    let command = |args: &[&str], url: &str, login: &str| {
        let mut command = disco(args);
        command
            .args(["--coordinator", url])
            .current_dir(cluster.dir())
            .env("DISCO_COORDINATOR_AUTH_FILE", login);
        command
    };
    let status = |login| {
        let mut status = command(&["status"], &url, login);
        status.env("DISCO_TLS_CA", secrets(&cluster).file("tls-ca"));
        status.env("DISCO_TOKEN_FILE", secrets(&cluster).file("token-file"));
        status
    };
    assert!(run(&mut status("coordinator-auth-file")).await.status.success());
    let serve = ["serve", "--shared", "shared", "--local", "other-local", "--listen", "127.0.0.1:0"];
    for login in ["", "wrong"] {
        refused(&mut status(login), "--coordinator-auth-file").await;
        refused(&mut command(&serve, &url, login), "--coordinator-auth-file").await;
    }

    std::fs::create_dir(cluster.dir().join("open")).unwrap();
    let open = url.replace("/disco", "/open");
    assert!(run(&mut command(&["init", "--shared", "open"], &open, "")).await.status.success());
    let serve = serve.map(|arg| if arg == "shared" { "open" } else { arg });
    refused(&mut command(&serve, &open, "coordinator-auth-file"), "setAcl -R /open").await;
}
