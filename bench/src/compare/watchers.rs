//! Many watchers on one store, and a count of what they have received.

use std::sync::Arc;
use std::time::Duration;

use disco_adapters::{Connection, Error, Event, Events, Watched};
use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::Result;
use super::space::Servers;

const CLIENTS: u64 = 12;
const OPENING_AT_ONCE: usize = 256;
const LONGEST_WAIT: Duration = Duration::from_secs(120);

/// They stop when it is dropped.
pub struct Watchers {
    count: u64,
    received: Arc<watch::Sender<Received>>,
    _tasks: JoinSet<()>,
    _clients: Vec<Connection>,
}

/// By all of them together.
#[derive(Clone, Default)]
pub struct Received {
    /// Without the keys of snapshots.
    pub events: u64,
    pub resets: u64,
    /// The puts of each since its last reset. If no key is put twice, those are the keys that it knows.
    puts: u64,
    awaited_puts: u64,
    error: Option<Error>,
}

impl Watchers {
    /// `prefix` is given each one's number.
    pub async fn start(
        servers: &Servers,
        count: u64,
        prefix: impl Fn(u64) -> String,
        cursor: Option<&str>,
    ) -> Result<Self> {
        let (access, addresses) = (&servers.access, &servers.access.url.addresses);
        // One alone is at etcd's leader, and many are spread over its members.
        let connect = async |client: u64| match count {
            1 => access.connect().await,
            _ => access.through(&addresses[client as usize % addresses.len()]).connect().await,
        };
        let clients = try_join_all((0..CLIENTS.min(count)).map(connect)).await?;
        let open = async |number: u64| {
            clients[number as usize % clients.len()]
                .watch(Watched::Prefix(prefix(number).as_bytes()), cursor)
                .await
        };
        let (received, mut tasks) = (Arc::new(watch::Sender::default()), JoinSet::new());
        let opened = stream::iter(0..count).map(open).buffer_unordered(OPENING_AT_ONCE);
        opened.map_ok(|events| drop(tasks.spawn(read(events, received.clone())))).try_collect::<()>().await?;
        Ok(Self { count, received, _tasks: tasks, _clients: clients })
    }

    /// Waits until each knows this many keys.
    pub async fn until_all_know(&self, keys: u64) -> Result<Received> {
        let (all, mut received) = (keys * self.count, self.received.subscribe());
        self.received.send_modify(|received| received.awaited_puts = all);
        let is_over = received.wait_for(|received| received.puts >= all || received.error.is_some());
        tokio::time::timeout(LONGEST_WAIT, is_over).await.ok();
        match self.received.borrow().clone() {
            Received { error: Some(error), .. } => Err(error.into()),
            Received { puts, .. } if puts != all => {
                Err(format!("the watchers got {puts} puts of {all}").into())
            }
            received => Ok(received),
        }
    }
}

async fn read(events: Events, received: Arc<watch::Sender<Received>>) {
    // So that counting costs little beside an event.
    let mut chunks = events.ready_chunks(64);
    let (mut puts, mut is_in_snapshot) = (0, false);
    while let Some(chunk) = chunks.next().await {
        received.send_if_modified(|all| {
            for event in chunk {
                match event {
                    Ok(Event::Put(_)) => {
                        (puts, all.puts) = (puts + 1, all.puts + 1);
                        all.events += u64::from(!is_in_snapshot);
                    }
                    Ok(Event::Reset) => {
                        (all.puts, all.resets) = (all.puts - puts, all.resets + 1);
                        (puts, is_in_snapshot) = (0, true);
                    }
                    Ok(Event::Ready(_)) => is_in_snapshot = false,
                    Ok(Event::Gone(_)) => {}
                    Err(error) => all.error = Some(error),
                }
            }
            all.puts == all.awaited_puts || all.error.is_some()
        });
    }
}
