//! Watching and running a cluster: metrics, probes, the status page, sizes and load, drains and restarts.

mod diagnosis;
mod drain;
mod metrics;
mod page;
mod probes;
mod process;
mod rolling_restart;
mod usage;

use disco_testbed::cluster::{Plan, status_at};
use disco_testbed::wait;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub use self::metrics::scrape;
use crate::harness::{self, Backend, TestCluster};

fn plan(backend: Backend) -> Plan {
    harness::plan(backend).init_args(&["--shards", "12"]).serve_args(&["--http", "127.0.0.1:0"])
}

/// Where a server serves HTTP.
pub async fn site(cluster: &TestCluster, server: usize) -> String {
    let address = cluster.address(server);
    let find = async || {
        let servers = status_at(&address).await?.servers;
        let found = servers.into_iter().find(|server| server.address == address && server.reachable);
        found.map(|server| server.http_address).ok_or("not a member".to_owned())
    };
    wait::until("the server's HTTP address", find).await.unwrap()
}

/// The status code and the body.
pub async fn fetch(site: &str, path: &str) -> Result<(u16, String), String> {
    exchange(site, &format!("GET {path} HTTP/1.1\r\nhost: {site}\r\n\r\n")).await
}

async fn exchange(site: &str, request: &str) -> Result<(u16, String), String> {
    let (mut connection, mut answer) =
        (TcpStream::connect(site).await.map_err(|error| error.to_string())?, Vec::new());
    // A refusal may come, and the connection be reset, before the whole request has gone.
    connection.write_all(request.as_bytes()).await.ok();
    connection.read_to_end(&mut answer).await.ok();
    let answer = String::from_utf8(answer).unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").ok_or("closed with no answer")?;
    Ok((head.split(' ').nth(1).unwrap().parse().unwrap(), body.to_owned()))
}

async fn until_answer(site: &str, path: &str, code: u16, text: &str) {
    let probe = async || match fetch(site, path).await? {
        (found, body) if found == code && body.contains(text) => Ok(()),
        other => Err(format!("{other:?}")),
    };
    wait::until(&format!("{path} to give {code} and {text:?}"), probe).await.unwrap();
}

/// The output of a command that must succeed.
async fn printed(command: &mut tokio::process::Command) -> String {
    let output = harness::run(command).await;
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

async fn drain(cluster: &TestCluster, server: usize) {
    printed(&mut cluster.disco(&["drain", &cluster.address(server), "--timeout", "50s"])).await;
}
