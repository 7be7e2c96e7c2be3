//! Compares `disco import` of a million rows with plain puts of the same rows, each on a new cluster.
//!
//! `cargo build --release && cargo run --release -p disco-bench --example import -- target/release/disco`

use std::error::Error;
use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::path::Path;
use std::time::Instant;

use disco_bench::cluster::{Backend, Plan};
use disco_client::Client;
use futures::future::try_join_all;
use tokio::process::Command;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const ROWS: u64 = 1_000_000;
const VALUE_BYTES: usize = 100;

/// 16 bytes, different for each row, and in no order.
fn key(row: u64) -> String {
    format!("{:016x}", row.wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let binary = std::env::args().nth(1).ok_or("usage: import PATH_OF_DISCO")?;
    let binary = fs::canonicalize(&binary).map_err(|error| format!("{binary}: {error}"))?;
    println!("3 servers, 64 shards, {ROWS} keys of 16 bytes with values of {VALUE_BYTES}");
    let mut best = 0f64;
    for in_flight in [256, 2_048] {
        let rate = put_rate(&binary, in_flight).await?;
        println!("puts, {in_flight} in flight: {rate:.0} a second");
        best = best.max(rate);
    }
    for format in ["CSV", "JSON Lines"] {
        let rate = import_rate(&binary, format).await?;
        println!(
            "import of {format}: {rate:.0} a second, {:.0}% of the better put rate",
            100.0 * rate / best
        );
    }
    Ok(())
}

async fn put_rate(binary: &Path, in_flight: usize) -> Result<f64> {
    let cluster = Plan::new(binary, Backend::Embedded).start().await?;
    let client = Client::builder().endpoints(cluster.endpoints()).connect().await?;
    let start = Instant::now();
    let writers = (0..in_flight as u64).map(|first| {
        let client = client.clone();
        tokio::spawn(async move {
            for row in (first..ROWS).step_by(in_flight) {
                client.put(key(row), [b'v'; VALUE_BYTES]).await?;
            }
            Ok::<_, disco_client::Error>(())
        })
    });
    try_join_all(writers).await?.into_iter().try_for_each(|written| written)?;
    Ok(ROWS as f64 / start.elapsed().as_secs_f64())
}

/// The time is the whole command's, so it includes checking the file.
async fn import_rate(binary: &Path, format: &str) -> Result<f64> {
    let cluster = Plan::new(binary, Backend::Embedded).start().await?;
    let (path, value) = (cluster.dir().join("rows"), "v".repeat(VALUE_BYTES));
    let mut file = BufWriter::new(File::create(&path)?);
    if format == "CSV" {
        writeln!(file, "key,value")?;
        (0..ROWS).try_for_each(|row| writeln!(file, "{},{value}", key(row)))?;
    } else {
        (0..ROWS).try_for_each(|row| writeln!(file, r#"{{"key":"{}","value":"{value}"}}"#, key(row)))?;
    }
    file.into_inner()?.sync_all()?;
    let start = Instant::now();
    let endpoints = cluster.endpoints().join(",");
    let output = Command::new(binary).args(["import", "--endpoints", &endpoints]).arg(path).output().await?;
    if !output.stdout.starts_with(format!("imported {ROWS} records").as_bytes()) {
        return Err(format!("the import failed: {output:?}").into());
    }
    Ok(ROWS as f64 / start.elapsed().as_secs_f64())
}
