//! A store that cannot be used is named, with what to do and with no secret.

use disco_coordinator::backend::embedded::Host;
use disco_testbed::Ports;
use disco_testbed::s3::{Fault, Server};
use tempfile::TempDir;
use tokio::process::Command;

use crate::harness::{self, disco};
use crate::operator::exits;

const WRONG_SECRET: &str = "wrong-secret-0123456789";

async fn fails(command: &mut Command, server: &Server, causes: &[&str]) {
    let output = harness::run(command.env("DISCO_LOG", "trace")).await;
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    let last = said.rsplit("disco: ").next().unwrap();
    assert!(matches!(output.status.code(), Some(2 | 3)), "{}: {said}", output.status);
    assert!(causes.iter().all(|cause| last.contains(cause)), "wanted {causes:?} in: {last}");
    assert!(!said.contains(server.secret()) && !said.contains(WRONG_SECRET), "{said}");
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn each_command_names_a_store_that_it_cannot_use_and_init_leaves_nothing() {
    let (_turn, dir, ports) = (harness::turn().await, TempDir::new().unwrap(), Ports::reserve(2).unwrap());
    let _host = Host::start(&dir.path().join("coordinator"), &ports.address(0).to_string()).unwrap();
    let server = Server::start().await.unwrap();
    let (proxy, url) = (server.proxy().unwrap(), server.url("cluster"));
    let on = |url: &str, args: &[&str]| {
        let mut command = disco(args);
        command.args(["--coordinator", &format!("embedded://{}", ports.address(0)), "--shared", url]);
        command.envs(proxy.env()).current_dir(&dir);
        command
    };
    let name_each_cause = async |args: &[&str]| {
        // s3s-fs takes a missing bucket for an empty one.
        if server.is_minio() {
            let missing = "s3://no-such-bucket/cluster";
            fails(&mut on(missing, args), &server, &[missing, "no such bucket"]).await;
        }
        for variable in ["AWS_SECRET_ACCESS_KEY", "AWS_ACCESS_KEY_ID"] {
            let wrong = if variable.contains("SECRET") { WRONG_SECRET } else { "nobody" };
            fails(on(&url, args).env(variable, wrong), &server, &[&url, "refuses the credentials"]).await;
        }
        proxy.inject(Fault::ExpiredToken);
        let mut expired = on(&url, args);
        fails(expired.env("AWS_SESSION_TOKEN", WRONG_SECRET), &server, &[&url, "have expired"]).await;
        proxy.heal();
    };

    name_each_cause(&["init"]).await;
    proxy.inject(Fault::IgnoreConditions);
    fails(&mut on(&url, &["init"]), &server, &[&url, "does not honour conditional puts"]).await;
    proxy.heal();
    proxy.inject(Fault::Cut);
    fails(&mut on(&url, &["init"]), &server, &[&proxy.endpoint(), "have failed"]).await;
    proxy.heal();
    assert_eq!(server.client().list("").unwrap(), [""; 0]);

    // The coordinator too is as it was.
    exits(0, &mut on(&url, &["init"])).await;
    name_each_cause(&["serve", "--local", "local", "--listen", &ports.address(1).to_string()]).await;
    name_each_cause(&["verify"]).await;
    assert!(!dir.path().join("s3:").exists());
}
