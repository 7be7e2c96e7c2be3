//! Records calls until SIGTERM, and then reads every key back. Any failed call ends it.
//!
//! Usage: `released_client HOST:PORT,… NAMESPACE TRACE`. `tests/upgrade/run` builds it against the released client,
//! so it may use nothing newer.

use std::error::Error;
use std::time::Duration;

use disco_client::{Batch, Client, Condition, ErrorKind, Range, Trace};
use futures::TryStreamExt;
use futures::future::try_join_all;
use tokio::signal::unix::{SignalKind, signal};

const CALLERS: u32 = 4;

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [endpoints, namespace, file] = &arguments[..] else {
        return Err("usage: released_client HOST:PORT,… NAMESPACE TRACE".into());
    };
    let (trace, mut terminate) = (Trace::create(file)?, signal(SignalKind::terminate())?);
    let builder = Client::builder().endpoints(endpoints.split(',')).namespace(namespace);
    let client = builder.timeout(Duration::from_secs(60)).trace(trace.clone()).connect().await?;
    for round in 1.. {
        try_join_all((0..CALLERS).map(|caller| calls(&client, format!("{caller}-{round}")))).await?;
        if round % 10 == 0 {
            println!("{round} rounds");
        }
        if tokio::time::timeout(Duration::from_millis(10), terminate.recv()).await.is_ok() {
            break;
        }
    }
    for prefix in (0..CALLERS).map(|caller| format!("once/{caller}")).chain(["shared/".to_owned()]) {
        client.get_range(Range::prefix(prefix)).try_for_each(async |_| Ok(())).await?;
    }
    Ok(trace.flush().await?)
}

async fn calls(client: &Client, unique: String) -> Result<(), disco_client::Error> {
    // No later write can hide the loss of this one.
    client.put(format!("once/{unique}"), &unique).await?;
    let key = format!("shared/{}", fastrand::u8(..8));
    let unchanged =
        client.get(&key).await?.map_or(Condition::Absent, |entry| Condition::Version(entry.version));
    let batch = Batch::new().require(&key, unchanged);
    match client
        .batch(if fastrand::u8(..5) == 0 { batch.delete(&key) } else { batch.put(&key, &unique) })
        .await
    {
        Err(error) if error.kind() != ErrorKind::ConditionFailed => return Err(error),
        _ => {}
    }
    client.get_range(Range::prefix("shared/").start_after(key).limit(4)).try_for_each(async |_| Ok(())).await
}
