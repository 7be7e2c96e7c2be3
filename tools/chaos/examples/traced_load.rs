//! Runs the checked load on a cluster until SIGTERM, and then reads every key back into the same trace.
//!
//! Usage: `traced_load HOST:PORT,… TRACE SEED`. `tests/nfs/run` uses it.

use std::error::Error;

use disco_chaos::workload::{Parts, Settings, Workload};
use disco_client::{Client, ErrorKind};
use tokio::signal::unix::{SignalKind, signal};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [endpoints, file, seed] = &arguments[..] else {
        return Err("usage: traced_load HOST:PORT,… TRACE SEED".into());
    };
    let settings = Settings {
        client: Client::builder(),
        endpoints: endpoints.split(',').map(str::to_owned).collect(),
        namespace: disco_proto::DEFAULT_NAMESPACE,
        seed: seed.parse()?,
        clients: 2,
        parts: Parts::Calls,
        timeout: None,
        excused: &[ErrorKind::Unavailable, ErrorKind::Unknown],
    };
    let mut terminate = signal(SignalKind::terminate())?;
    let workload = Workload::start(settings, file.as_ref()).await?;
    terminate.recv().await;
    let recording = workload.finish().await?;
    println!("read back {} keys", recording.contents.unwrap_or_default().len());
    let failure = recording.tally.violation.into_iter().chain(recording.tally.problems).next();
    failure.map_or(Ok(()), |failure| Err(failure.into()))
}
