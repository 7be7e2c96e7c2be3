//! `disco dev`: a cluster on this machine.

pub mod home;
mod servers;

use std::io::{self, Write};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use disco_client::{Client, Mode, NamespaceOptions};
use disco_etcd::DEFAULT_NAMESPACE;
use disco_proto::v1::GetStatusResponse;
use disco_testbed::cluster::{is_settled, status_at};
use tokio::net::TcpSocket;
use tokio::time::{Instant, sleep};

use self::home::Home;
use self::servers::Servers;
use super::init::Choices;
use super::logging;
use crate::coordinator_auth::CoordinatorAuth;
use crate::failure::Failure;
use crate::paths::is_bucket;
use crate::process::{StopSignals, runtime};

const DEFAULT_PORT: u16 = 7400;
const MAX_NODES: i64 = 64;
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const REPORT_INTERVAL: Duration = Duration::from_secs(10);
/// The servers of a run that was just killed take a moment to let go of their ports.
const PORT_GRACE: Duration = Duration::from_millis(300);

const NOTES: &str = "\
It prints a line that starts with `ready` once every shard is served. The data stays for the next run. A server that is \
killed stays down. Ctrl-C or SIGTERM stops all servers cleanly; a second signal kills them.";

#[derive(clap::Args)]
#[command(after_help = NOTES)]
pub struct Args {
    /// How many servers to run
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..=MAX_NODES))]
    nodes: u16,
    /// Where to keep the data and the servers' logs
    #[arg(long, default_value = "disco-data")]
    dir: PathBuf,
    /// Keep the data in s3://BUCKET/PREFIX, and not in --dir, which remembers it
    #[arg(long, value_name = "PLACE")]
    shared: Option<PathBuf>,
    /// The first server's port on 127.0.0.1; the others take the next ones
    #[arg(long, default_value_t = DEFAULT_PORT, value_parser = value_parser!(u16).range(1..))]
    port: u16,
    /// Also serve etcd's API, such as on 2379, with the next ports for the other servers. It creates the namespace `etcd`
    #[arg(long, value_name = "PORT", value_parser = value_parser!(u16).range(1..))]
    etcd_port: Option<u16>,
    /// Use this ZooKeeper, zk://host:port,…/path, and not the embedded coordinator
    #[arg(long, value_name = "URL")]
    coordinator: Option<String>,
    #[command(flatten)]
    coordinator_auth: CoordinatorAuth,
    #[command(flatten)]
    choices: Choices,
}

/// Runs on the main thread throughout: on Linux, a server dies with the thread that started it.
pub fn run(args: Args) -> Result<(), Failure> {
    logging::start("warn", logging::Format::Text)?;
    runtime()?.block_on(async {
        let mut signals = StopSignals::catch()?;
        let addresses = free_addresses("--port", args.port, args.nodes).await?;
        let etcd = match args.etcd_port {
            Some(port) if port.abs_diff(args.port) < args.nodes => {
                return Err(Failure::Refused(format!(
                    "the ports from --etcd-port {port} overlap those from --port"
                )));
            }
            Some(port) => free_addresses("--etcd-port", port, args.nodes).await?,
            None => Vec::new(),
        };
        let shared = home::shared_place(&args.dir, args.shared.as_deref())?;
        let home =
            Home::open(&args.dir, shared, args.coordinator.as_deref(), args.coordinator_auth, &args.choices)
                .await?;
        let mut servers = Servers::default();
        let outcome = tokio::select! {
            Err(failure) = supervise(&mut servers, &home, &addresses, &etcd) => Err(failure),
            () = signals.next() => Ok(()),
        };
        let stopped = tokio::select! {
            stopped = servers.stop() => stopped,
            () = signals.next() => Err(Failure::Unavailable("killed the servers at a second signal".into())),
        };
        servers.kill().await;
        outcome.and(stopped)
    })
}

async fn free_addresses(flag: &str, first: u16, count: u16) -> Result<Vec<SocketAddr>, Failure> {
    let last = first.checked_add(count - 1);
    let last =
        last.ok_or_else(|| Failure::Refused(format!("{flag} {first} leaves no room for {count} servers")))?;
    let addresses: Vec<SocketAddr> = (first..=last).map(|port| (Ipv4Addr::LOCALHOST, port).into()).collect();
    let probe = |address| {
        let socket = TcpSocket::new_v4()?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)
    };
    let deadline = Instant::now() + PORT_GRACE;
    for &address in &addresses {
        while let Err(error) = probe(address) {
            if Instant::now() > deadline {
                let advice = format!("stop what uses it, or choose another {flag}");
                return Err(Failure::Refused(format!("cannot listen on {address}: {error}; {advice}")));
            }
            sleep(POLL_INTERVAL).await;
        }
    }
    Ok(addresses)
}

/// Returns only if the cluster does not come up.
async fn supervise(
    servers: &mut Servers,
    home: &Home,
    addresses: &[SocketAddr],
    etcd: &[SocketAddr],
) -> Result<std::convert::Infallible, Failure> {
    for (number, address) in (1..).zip(addresses) {
        servers.start(home, number, *address, etcd.get(usize::from(number - 1)).copied())?;
    }
    let pids = servers.pids();
    let status = tokio::select! {
        status = settle(addresses[0], &pids) => status,
        exit = servers.next_exit() => return Err(exit.into_failure()),
    };
    let page = status.servers.first().map_or("", |server| &server.http_address);
    let mut welcome = welcome(home, addresses, page);
    if !etcd.is_empty() {
        create_etcd_namespace(addresses[0]).await?;
        welcome += &format!("  etcdctl --endpoints {} put greeting hello\n", joined(etcd));
    }
    io::stdout().write_all(welcome.as_bytes()).map_err(Failure::output)?;
    loop {
        let exit = servers.next_exit().await;
        writeln!(io::stderr(), "disco: {exit}, and stays down").ok();
    }
}

async fn settle(address: SocketAddr, pids: &[u32]) -> GetStatusResponse {
    let mut next_report = Instant::now() + REPORT_INTERVAL;
    loop {
        let state = match status_at(&address.to_string()).await {
            Ok(status) if is_settled(&status, pids) => return status,
            Ok(GetStatusResponse { shards_served, shards, problems, .. }) => {
                format!("{shards_served} of {shards} shards are served. {}", problems.join("; "))
            }
            Err(cause) => cause,
        };
        if Instant::now() > next_report {
            next_report += REPORT_INTERVAL;
            writeln!(io::stderr(), "disco: still starting: {state}").ok();
        }
        sleep(POLL_INTERVAL).await;
    }
}

async fn create_etcd_namespace(server: SocketAddr) -> Result<(), Failure> {
    let client = Client::connect(&server.to_string()).await?;
    match client.namespaces().await?.iter().find(|namespace| namespace.name == DEFAULT_NAMESPACE) {
        Some(found) if found.mode == Mode::Etcd => Ok(()),
        Some(_) => Err(Failure::Refused(format!(
            "the namespace `{DEFAULT_NAMESPACE}` is not in mode etcd; drop it, or leave out --etcd-port"
        ))),
        None => Ok(client
            .create_namespace(DEFAULT_NAMESPACE, NamespaceOptions::new(Mode::Etcd))
            .await
            .map(drop)?),
    }
}

fn joined(addresses: &[SocketAddr]) -> String {
    addresses.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
}

fn welcome(home: &Home, addresses: &[SocketAddr], page: &str) -> String {
    let endpoints = joined(addresses);
    let mut disco = shell_word(&std::env::args_os().next().unwrap_or_default().to_string_lossy());
    if addresses[0].port() != DEFAULT_PORT {
        disco += &format!(" --endpoints {endpoints}");
    }
    let dir = shell_word(&home.dir.to_string_lossy());
    let places = match is_bucket(&home.shared) {
        true => format!("Data is in {}, logs are in {dir}", shell_word(&home.shared.to_string_lossy())),
        false => format!("Data and logs are in {dir}"),
    };
    format!(
        "ready on {endpoints}\n\n\
         {places}, and the coordinator is {}. Ctrl-C stops the cluster.\n\
         The status page is at http://{page}/\n\
         Try, in another terminal:\n  {disco} put greeting hello\n  {disco} get greeting\n  {disco} status\n",
        home.claim.coordinator_url,
    )
}

/// Safe to paste into a shell, and to show on a terminal.
fn shell_word(word: &str) -> String {
    if word.chars().all(|c| c.is_alphanumeric() || "/._-".contains(c)) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''").replace(char::is_control, "?"))
}
