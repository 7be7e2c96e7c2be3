//! What idle servers ask of ZooKeeper and of their machine, and how large the route map is.

use std::net::SocketAddr;
use std::time::Instant;

use disco_proto::first_token;
use disco_proto::v1::{RouteMap, ShardRoute};
use disco_testbed::Ensemble;
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;
use crate::page::table;

/// Servers and shards.
const LARGER_CLUSTERS: [(u32, u32); 3] = [(10, 64), (100, 1_024), (1_000, 1_024)];

pub async fn run(context: &mut Context, results: &mut Results) -> Result<()> {
    let (sizes, zookeeper) = (context.sizes, Ensemble::start(1).await?);
    let mut cluster = context.plan().coordinator_url(zookeeper.url("disco")).servers(1).start().await?;
    let mut map = RouteMap::default();
    for &count in sizes.members {
        while cluster.running().len() < count {
            cluster.join()?;
        }
        cluster.settle().await?;
        let servers = Servers::of(DISCO, &cluster);
        map = servers.route_map().await?;
        let pids = servers.pids;
        machine::until_idle(&pids, sizes.unit).await?;
        for _ in 0..sizes.rounds {
            let (start, cpu, before) =
                (Instant::now(), machine::cpu_seconds(&pids)?, counts(zookeeper.address(0)).await?);
            tokio::time::sleep(sizes.unit * 3 / 2).await;
            let (after, member_seconds) =
                (counts(zookeeper.address(0)).await?, start.elapsed().as_secs_f64() * count as f64);
            let [writes, requests, sent] = [0, 1, 2].map(|at| (after[at] - before[at]) / member_seconds);
            let measured = figures([
                ("writes", writes),
                ("requests", requests),
                // Every request has one reply.
                ("notifications", (sent - requests).max(0.0)),
                ("cpu_percent", 100.0 * (machine::cpu_seconds(&pids)? - cpu) / member_seconds),
                ("peak_rss_mib", machine::peak_rss_mib(&pids)?),
                ("route_map_bytes", map.encoded_len() as f64),
            ]);
            results.add(count, DISCO, measured);
        }
    }

    results.paragraph(
        "An idle, empty cluster. The rates are for each member and second, from ZooKeeper's own counters.",
    );
    let columns = [
        ("ZooKeeper writes", DISCO, "writes"),
        ("All its requests", DISCO, "requests"),
        ("Watch events", DISCO, "notifications"),
        ("CPU, % of a core", DISCO, "cpu_percent"),
        ("Peak memory, MiB", DISCO, "peak_rss_mib"),
        ("Route map, B", DISCO, "route_map_bytes"),
    ];
    results.columns("Servers", sizes.members, &columns);
    results.paragraph("Larger clusters were not run. These are the sizes of their maps, encoded with addresses of 17 bytes.");
    let row = |(servers, shards): (u32, u32)| {
        let bytes = enlarged(&map, servers, shards).encoded_len();
        vec![servers.to_string(), shards.to_string(), number(bytes as f64)]
    };
    results.paragraph(table(&["Servers", "Shards", "Route map, B"], LARGER_CLUSTERS.map(row)).trim_end());
    Ok(())
}

fn enlarged(map: &RouteMap, servers: u32, shards: u32) -> RouteMap {
    let address = |server: u32| format!("10.0.{}.{}:7400", 100 + server / 100, 100 + server % 100);
    let route = |id| ShardRoute { id, first_token: first_token(id, shards), server: address(id % servers) };
    let (shards, servers) = ((0..shards).map(route).collect(), (0..servers).map(address).collect());
    RouteMap { shards, servers, ..map.clone() }
}

/// Transactions, packets received and packets sent, since ZooKeeper started.
async fn counts(address: SocketAddr) -> Result<[f64; 3]> {
    let (mut stream, mut report) = (TcpStream::connect(address).await?, String::new());
    stream.write_all(b"srvr").await?;
    stream.read_to_string(&mut report).await?;
    let count = |label: &str, radix| -> Result<f64> {
        let digits = report.lines().find_map(|line| line.strip_prefix(label));
        Ok(u64::from_str_radix(digits.ok_or_else(|| format!("ZooKeeper did not report {label:?}"))?, radix)?
            as f64)
    };
    Ok([count("Zxid: 0x", 16)?, count("Received: ", 10)?, count("Sent: ", 10)?])
}
