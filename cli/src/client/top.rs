//! `top`.

use std::io::{self, Write};
use std::time::Duration;

use clap::Args;
use disco_client::{ErrorKind, KeyLoad, Latency, Load, ServerLoad, ShardLoad};
use disco_proto::timing::LOAD_WINDOW;
use serde_json::{Value, json};

use super::options::Target;
use crate::failure::Failure;
use crate::output::{CLEAR_SCREEN, Escaped, Printable, can_redraw, print_line, table, with_bytes};

const PERIOD: Duration = Duration::from_secs(1);
/// For a terminal that does not tell its rows and columns.
const USUAL_SCREEN: (usize, usize) = (24, 80);
/// The title, an empty line and a header for each table, and the line of the cursor.
const FIXED_LINES: usize = 8;

const NOTES: &str = "\
On a terminal it redraws every second, until Ctrl-C. Otherwise it prints once. The rates are of the last 10 seconds, and \
are estimated from a sample of the calls; ranges are not counted. Keys are shown only of namespaces that you may read.";

#[derive(Args)]
#[command(after_help = NOTES)]
pub struct Top {
    /// Print one JSON object, once: servers, shards and keys, each with the busiest first
    #[arg(long)]
    json: bool,
}

impl Top {
    pub(super) async fn run(self, target: Target) -> Result<(), Failure> {
        let client = target.connect().await?;
        let mut latest = Ok(client.top().await?);
        match &latest {
            Ok(top) if self.json => return print_line(as_json(top)),
            Ok(top) if !can_redraw() => return print_line(report(top, usize::MAX)),
            _ => {}
        }
        let client = client.with_timeout(target.timeout);
        loop {
            draw(latest)?;
            tokio::time::sleep(PERIOD).await;
            latest = client.top().await;
        }
    }
}

/// An outage is shown and waited out. Any other error ends the command.
fn draw(latest: Result<disco_client::Top, disco_client::Error>) -> Result<(), Failure> {
    let size =
        rustix::termios::tcgetwinsize(io::stdout()).ok().filter(|size| size.ws_row > 0 && size.ws_col > 0);
    let (height, width) = size.map_or(USUAL_SCREEN, |size| (size.ws_row.into(), size.ws_col.into()));
    let screen = match latest {
        Ok(top) => {
            let text = report(&top, (height.saturating_sub(FIXED_LINES + top.servers.len()) / 2).max(1));
            text.lines().map(|line| cut(line, width) + "\n").collect()
        }
        Err(error) if error.kind() == ErrorKind::Unavailable => {
            format!("{}\n", Printable(&error.to_string()))
        }
        Err(error) => return Err(error.into()),
    };
    io::stdout().write_all(format!("{CLEAR_SCREEN}{screen}").as_bytes()).map_err(Failure::output)
}

fn cut(line: &str, width: usize) -> String {
    match line.chars().nth(width) {
        Some(_) => line.chars().take(width - 1).chain(['…']).collect(),
        None => line.to_owned(),
    }
}

/// With at most `rows` shards, and as many keys.
fn report(top: &disco_client::Top, rows: usize) -> String {
    let rates = |load: Load| [load.reads_per_second, load.writes_per_second].map(rate);
    let times = |latency: Option<Latency>| {
        latency.map_or("-".to_owned(), |it| format!("{}/{}", milliseconds(it.p50), milliseconds(it.p99)))
    };
    let mut servers = vec![["SERVER", "READS/S", "WRITES/S", "READ MS", "WRITE MS"].map(String::from)];
    servers.extend(top.servers.iter().map(|server| {
        let [reads, writes] = server.load.map_or(["unreachable", "-"].map(String::from), rates);
        let address = Printable(&server.address).to_string();
        [address, reads, writes, times(server.read_latency), times(server.write_latency)]
    }));
    let mut shards = vec![["SHARD", "READS/S", "WRITES/S", "SERVER"].map(String::from)];
    shards.extend(top.shards.iter().take(rows).map(|shard| {
        let [reads, writes] = rates(shard.load);
        [
            shard.shard.to_string(),
            reads,
            writes,
            Printable(shard.server.as_deref().unwrap_or("-")).to_string(),
        ]
    }));
    let mut keys = vec![["SHARD", "READS/S", "WRITES/S", "NAMESPACE", "KEY"].map(String::from)];
    keys.extend(top.keys.iter().take(rows).map(|key| {
        let [reads, writes] = rates(key.load);
        [
            key.shard.to_string(),
            reads,
            writes,
            Printable(&key.namespace).to_string(),
            Escaped(&key.key).to_string(),
        ]
    }));
    let title = format!("Estimates for the last {} s. Times are p50/p99.", LOAD_WINDOW.as_secs());
    [title, table(&servers), table(&shards), table(&keys)].join("\n\n")
}

fn rate(per_second: f64) -> String {
    format!("{per_second:.*}", usize::from(per_second > 0.0 && per_second < 10.0))
}

fn milliseconds(time: Duration) -> f64 {
    time.as_nanos() as f64 / 1e6
}

fn as_json(top: &disco_client::Top) -> Value {
    let with_load = |mut object: Value, load: Option<Load>| {
        object["reads_per_second"] = json!(load.map(|load| load.reads_per_second));
        object["writes_per_second"] = json!(load.map(|load| load.writes_per_second));
        object
    };
    let times = |it: Latency| json!({"p50_ms": milliseconds(it.p50), "p99_ms": milliseconds(it.p99)});
    let server = |server: &ServerLoad| {
        let object = json!({
            "address": server.address,
            "reachable": server.load.is_some(),
            "read_latency": server.read_latency.map(times),
            "write_latency": server.write_latency.map(times),
        });
        with_load(object, server.load)
    };
    let shard = |it: &ShardLoad| with_load(json!({"shard": it.shard, "server": it.server}), Some(it.load));
    let key = |it: &KeyLoad| {
        with_load(
            with_bytes(json!({"namespace": it.namespace, "shard": it.shard}), "key", &it.key),
            Some(it.load),
        )
    };
    json!({
        "servers": Value::from_iter(top.servers.iter().map(server)),
        "shards": Value::from_iter(top.shards.iter().map(shard)),
        "keys": Value::from_iter(top.keys.iter().map(key)),
    })
}
