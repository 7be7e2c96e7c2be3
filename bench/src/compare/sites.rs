//! What each server says of itself over HTTP.

use disco_testbed::cluster::{Cluster, Plan};
use futures::future::try_join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::Result;

pub struct Sites(Vec<String>);

impl Sites {
    pub async fn start(plan: Plan) -> Result<(Cluster, Self)> {
        let mut cluster = plan.serve_args(&["--http", "127.0.0.1:0"]).start().await?;
        let sites = cluster.settle().await?.servers.into_iter().map(|server| server.http_address).collect();
        Ok((cluster, Self(sites)))
    }

    /// Whether every server is a member and holds its lease.
    pub async fn are_ready(&self) -> Result<bool> {
        Ok(self.fetch("/ready").await?.iter().all(|answer| answer.split(' ').nth(1) == Some("200")))
    }

    /// For each server, the sum over the metric's labels.
    pub async fn metric(&self, name: &str) -> Result<Vec<f64>> {
        let sum = |answer: &String| {
            let samples = answer.lines().filter(|line| line.split([' ', '{']).next() == Some(name));
            let values: Vec<_> =
                samples.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).collect();
            if values.is_empty() {
                Err(format!("a server has no metric {name}").into())
            } else {
                Ok(values.iter().sum())
            }
        };
        self.fetch("/metrics").await?.iter().map(sum).collect()
    }

    async fn fetch(&self, path: &str) -> Result<Vec<String>> {
        let fetch = async |site: &String| {
            let (mut stream, mut answer) = (TcpStream::connect(site).await?, String::new());
            stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {site}\r\n\r\n").as_bytes()).await?;
            stream.read_to_string(&mut answer).await.map(|_| answer)
        };
        Ok(try_join_all(self.0.iter().map(fetch)).await?)
    }
}
