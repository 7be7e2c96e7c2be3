//! Keeps many writes in flight.

use std::pin::pin;

use disco_client::{Client, Condition, Mode};
use disco_text::quote::quote;
use futures::stream::{FuturesUnordered, StreamExt};

use super::queue::Receiver;
use super::window::{Record, Window};
use crate::Error;
use crate::limits::QUEUE_RECORDS;

/// How often another writer may get in between before the import gives up on a key.
const MAX_CONFLICTS: usize = 100;

/// Returns once all that the queue held before it was closed is durable.
pub async fn write_all(
    client: &Client,
    mode: Mode,
    mut queue: Receiver,
    window: &mut Window,
    progress: impl Fn(u64),
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    let (mut in_flight, mut ready, mut open) = (FuturesUnordered::new(), Vec::new().into_iter(), true);
    let (mut stop, mut taken) = (pin!(stop), Vec::new());
    loop {
        while window.has_room()
            && let Some(record) = ready.next()
        {
            if let Some(record) = window.admit(record) {
                in_flight.push(write(client, mode, record));
            }
        }
        if !open && in_flight.is_empty() {
            return Ok(());
        }
        tokio::select! {
            biased;
            Some(written) = in_flight.next() => {
                if let Some(record) = window.finish(&written?) {
                    in_flight.push(write(client, mode, record));
                }
            }
            () = &mut stop => return Err(Error::Interrupted),
            count = queue.recv_many(&mut taken, QUEUE_RECORDS), if open && ready.len() == 0 => {
                open = count > 0;
                ready = taken.drain(..).map(|(record, _bytes)| record).collect::<Vec<_>>().into_iter();
                progress(window.finished());
                // Records that only replace others never fill the window, and the connections need their turn.
                tokio::task::coop::consume_budget().await;
            }
        }
    }
}

async fn write(client: &Client, mode: Mode, record: Record) -> Result<Record, Error> {
    // Boxed, to keep the future of a plain put small.
    if let Some(ttl) = record.ttl {
        // No mode buffers it.
        Box::pin(client.put_with_ttl(record.key(), record.value(), ttl)).await?;
    } else if mode == Mode::Write {
        Box::pin(write_with_condition(client, &record)).await?;
    } else {
        client.put(record.key(), record.value()).await?;
    }
    Ok(record)
}

/// WRITE mode acknowledges a plain put before it is durable, and a failover may then lose it without a word, so
/// a flush at the end would not be enough. A put with a condition is durable when it is acknowledged.
async fn write_with_condition(client: &Client, record: &Record) -> Result<(), Error> {
    let mut condition = Condition::Absent;
    for _ in 0..MAX_CONFLICTS {
        let Err(error) = client.put_if(record.key(), record.value(), condition).await else { return Ok(()) };
        let conflict = error.conflict().ok_or(error)?;
        condition = conflict.found_version.map_or(Condition::Absent, Condition::Version);
    }
    Err(Error::Failed(format!("another client keeps changing the key {}", quote(record.key()))))
}
