//! The checked load on the servers' etcd ports. It works on the namespace that a caller gets by naming none.

mod callers;
mod client;
mod watchers;
mod wire;

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use disco_checker::etcd::{Range, Request, Response};
use disco_client::wire::Dialer;
use disco_testbed::wait::{self, MAX_WAIT};
use fastrand::Rng;
use tokio::task::JoinSet;
use tokio::time::timeout;

use self::callers::Task;
use self::client::{Client, Shared};

pub const NAMESPACE: &str = "etcd";
const CALLERS: usize = 3;
const WATCHERS: usize = 4;
/// As a key, the first; as the end of a range, none.
const ALL: &str = "\0";

/// How much a load has done.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counts {
    pub revisions: i64,
    /// Changes, at each watch that got them.
    pub events: usize,
    /// Keys that were seen to go with a lease that nobody revoked.
    pub expiries: usize,
    pub compactions: usize,
}

pub struct Load {
    shared: Arc<Shared>,
    rng: Rng,
    callers: JoinSet<()>,
    watchers: JoinSet<()>,
    /// The watcher of all keys, which tells the checker what no call was told.
    witness: JoinSet<()>,
}

impl Load {
    /// The namespace must be new. Some of the servers may be down.
    pub fn start(dialer: &Dialer, endpoints: &[String], seed: u64, trace_file: &Path) -> io::Result<Self> {
        let servers = endpoints.iter().map(|address| dialer.channel(address));
        let servers = servers.collect::<Result<_, _>>().map_err(io::Error::other)?;
        let shared = Arc::new(Shared::new(servers, BufWriter::new(File::create_new(trace_file)?)));
        let mut rng = Rng::with_seed(seed);
        let mut client = |name: String| Client::new(&shared, name, rng.fork());
        let [mut callers, mut watchers, mut witness] = [(); 3].map(|()| JoinSet::new());
        for number in 1..=CALLERS {
            callers.spawn(callers::mix(client(format!("caller {number}"))));
        }
        callers.spawn(callers::hold_leases(client("revoker".into()), Task::Revoke));
        callers.spawn(callers::hold_leases(client("leaver".into()), Task::Leave));
        callers.spawn(callers::compact(client("compactor".into())));
        for number in 1..=WATCHERS {
            watchers.spawn(watchers::roam(client(format!("watcher {number}"))));
        }
        witness.spawn(watchers::witness(client("watcher of all keys".into())));
        Ok(Self { shared, rng, callers, watchers, witness })
    }

    /// For a cluster that has healed. Returns what went wrong, besides what the trace shows.
    pub async fn finish(mut self) -> io::Result<(Counts, Vec<String>)> {
        let wound_up = self.wind_up().await;
        for tasks in [&mut self.callers, &mut self.watchers, &mut self.witness] {
            tasks.shutdown().await;
        }
        let mut state = self.shared.state.lock();
        state.trace.flush()?;
        state.problems.extend(wound_up.err().map(|error| error.to_string()));
        let problems = state.problems.iter().map(|problem| format!("on the etcd ports, {problem}")).collect();
        Ok((Counts { revisions: self.shared.latest(), ..state.counts }, problems))
    }

    async fn wind_up(&mut self) -> io::Result<()> {
        let shared = &self.shared;
        shared.state.lock().awaited = BTreeSet::from(Task::ALL);
        let look =
            async || shared.state.lock().awaited.first().map_or(Ok(()), |it| Err(format!("{it:?} fails")));
        wait::until("each kind of call to succeed", look).await?;
        shared.stopped.store(true, Relaxed);
        join("a caller", &mut self.callers).await?;

        let mut reader = Client::new(shared, "final read".into(), self.rng.fork());
        let all = Range { key: ALL.into(), range_end: ALL.into(), ..Range::default() };
        let look = async || match reader.call(Request::Range(all.clone())).await {
            Response::Range { kvs, .. } => {
                kvs.iter().find(|kv| kv.lease != 0).map_or(Ok(()), |kv| Err(format!("{kv:?} is left")))
            }
            other => Err(format!("a range ends as {other:?}")),
        };
        wait::until("the leases to expire", look).await?;

        shared.goal.store(shared.latest(), Relaxed);
        join("a watcher", &mut self.watchers).await?;
        shared.closing.store(true, Relaxed);
        join("the watcher of all keys", &mut self.witness).await
    }
}

async fn join(who: &str, tasks: &mut JoinSet<()>) -> io::Result<()> {
    let stuck = |_| io::Error::other(format!("{who} is stuck"));
    while let Some(ended) = timeout(MAX_WAIT, tasks.join_next()).await.map_err(stuck)? {
        ended?;
    }
    Ok(())
}
