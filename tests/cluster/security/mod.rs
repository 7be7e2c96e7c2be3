//! TLS, tokens, client certificates, ZooKeeper's ACLs and limits.

mod certificates;
mod etcd_caller;
mod etcd_port;
mod every_etcd_rpc;
mod every_rpc;
mod limits;
mod reload;
mod rights;
mod settings;
mod tls;
mod usage;
mod zookeeper;

use std::fs;

use disco_client::wire::{Dialer, Trust};
use disco_client::{Builder, Client, Error, ErrorKind};
use disco_proto::secret::Secret;
use disco_testbed::cluster::{Plan, Secrets};
use disco_testbed::wait;

use crate::harness::{self, Backend, TestCluster};

fn plan(servers: usize) -> Plan {
    harness::plan(Backend::Embedded).secure().servers(servers).init_args(&["--shards", "4"])
}

fn secrets(cluster: &TestCluster) -> &Secrets {
    cluster.secrets().unwrap()
}

/// Speaks TLS, and shows this token.
fn dialer(cluster: &TestCluster, token: Option<&str>) -> Dialer {
    let dialer = Dialer::default();
    dialer.set_trust(Trust::only(&secrets(cluster).ca).unwrap());
    if let Some(token) = token {
        dialer.set_token(&Secret::new(token));
    }
    dialer
}

/// Speaks TLS, and shows nothing.
fn anonymous(cluster: &TestCluster) -> Builder {
    Client::builder().endpoints(cluster.endpoints()).tls_ca(&secrets(cluster).ca)
}

/// Shows a certificate with this common name, from the authority that the servers trust.
fn showing(cluster: &TestCluster, name: &str) -> Builder {
    let (certificate, key) = secrets(cluster).client_authority.issue_client(name).unwrap();
    anonymous(cluster).client_cert(certificate, key)
}

async fn client(cluster: &TestCluster, token: &str) -> Client {
    cluster.client().token(token).connect().await.unwrap()
}

/// Replaces files, and waits until every server has logged `line` once more.
async fn replace(cluster: &TestCluster, files: &[(&str, &str)], line: &str) {
    let counts = || {
        Vec::from_iter(cluster.running().into_iter().map(|server| cluster.log(server).matches(line).count()))
    };
    let before = counts();
    files.iter().for_each(|(flag, content)| fs::write(secrets(cluster).file(flag), content).unwrap());
    let logged = async || counts().iter().zip(&before).all(|(now, before)| now > before).then_some(());
    wait::until(line, async || logged().await.ok_or("it is not in every log".to_owned())).await.unwrap();
}

/// These tokens, and the cluster's own.
async fn set_tokens(cluster: &TestCluster, lines: &str) {
    let tokens = format!("{} admin:*\n{lines}", secrets(cluster).token.expose());
    replace(cluster, &[("access-file", &tokens)], "reloaded the tokens").await;
}

#[track_caller]
fn kind<T>(result: Result<T, Error>) -> ErrorKind {
    result.err().expect("the call succeeded").kind()
}
