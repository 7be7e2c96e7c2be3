//! Makes calls that are never retried, and records them.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufWriter, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use disco_checker::etcd::{Record, Request, Response};
use disco_client::Trace;
use disco_client::wire::Channel;
use disco_etcd::messages::ResponseHeader;
use fastrand::Rng;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use super::callers::Task;
use super::{Counts, wire};

/// The short ones leave outcomes unknown, and the long one outlasts a failover.
const TIMEOUTS_MS: [u64; 4] = [30, 300, 1_000, 4_000];
const MAX_PROBLEMS: usize = 5;

/// What the tasks of a load know together.
pub struct Shared {
    servers: Vec<Channel>,
    pub state: Mutex<State>,
    ids: AtomicI64,
    latest: AtomicI64,
    /// The newest lease that was granted to be revoked.
    pub lease: AtomicI64,
    /// The newest compaction that was called.
    pub compacted: AtomicI64,
    /// The watcher of all keys has had every revision through this one.
    pub witnessed: AtomicI64,
    /// The callers end.
    pub stopped: AtomicBool,
    /// The other watchers end once they have had this revision.
    pub goal: AtomicI64,
    /// The watcher of all keys ends once it has had the latest.
    pub closing: AtomicBool,
}

pub struct State {
    pub trace: BufWriter<File>,
    pub counts: Counts,
    /// What has yet to succeed since the cluster was healed.
    pub awaited: BTreeSet<Task>,
    pub problems: BTreeSet<String>,
}

impl Shared {
    pub fn new(servers: Vec<Channel>, trace: BufWriter<File>) -> Self {
        let (counts, awaited, problems) = Default::default();
        let (ids, lease, compacted, stopped, closing) = Default::default();
        let (latest, witnessed, goal) = (1.into(), 1.into(), i64::MAX.into());
        let state = Mutex::new(State { trace, counts, awaited, problems });
        Self { servers, state, ids, latest, lease, compacted, witnessed, stopped, goal, closing }
    }

    /// For values, leases and watches.
    pub fn unique(&self) -> i64 {
        self.ids.fetch_add(1, Relaxed) + 1
    }

    /// The highest revision in any header.
    pub fn latest(&self) -> i64 {
        self.latest.load(Relaxed)
    }

    pub fn complain(&self, problem: String) {
        let problems = &mut self.state.lock().problems;
        if problems.len() < MAX_PROBLEMS {
            problems.insert(problem);
        }
    }

    /// What an error says of its call.
    pub fn outcome(&self, status: &Status) -> Response {
        use Code::*;
        match (status.code(), status.message()) {
            (OutOfRange, "etcdserver: mvcc: required revision has been compacted") => Response::Compacted,
            (OutOfRange, "etcdserver: mvcc: required revision is a future revision") => {
                Response::FutureRevision
            }
            (NotFound, "etcdserver: requested lease not found") => Response::LeaseNotFound,
            (Unavailable | ResourceExhausted | DeadlineExceeded | Cancelled, _) => Response::Unknown,
            // A connection that breaks has these codes too.
            (Unknown | Internal, text) if !text.starts_with("disco:") => Response::Unknown,
            (code, text) => {
                self.complain(format!("a client was told what no fault explains: {code:?}: {text}"));
                Response::Unknown
            }
        }
    }
}

pub struct Client {
    pub shared: Arc<Shared>,
    pub rng: Rng,
    name: String,
    server: usize,
}

impl Client {
    pub fn new(shared: &Arc<Shared>, name: String, mut rng: Rng) -> Self {
        Self { shared: shared.clone(), server: rng.usize(..shared.servers.len()), rng, name }
    }

    /// False once the load is stopped.
    pub async fn pause(&mut self, pause_ms: Range<u64>) -> bool {
        sleep(Duration::from_millis(self.rng.u64(pause_ms))).await;
        !self.shared.stopped.load(Relaxed)
    }

    pub fn change_server(&mut self) -> Channel {
        self.server = self.rng.usize(..self.shared.servers.len());
        self.shared.servers[self.server].clone()
    }

    /// A revision near those that are kept: a few are compacted, and a few are yet to come.
    pub fn some_revision(&mut self) -> i64 {
        let oldest = (self.shared.compacted.load(Relaxed) - 10).max(1);
        self.rng.i64(oldest..self.shared.latest() + 5)
    }

    pub async fn call(&mut self, request: Request) -> Response {
        let limit = Duration::from_millis(TIMEOUTS_MS[self.rng.usize(..TIMEOUTS_MS.len())]);
        let start = Trace::now();
        let call = timeout(limit, wire::call(&self.shared.servers[self.server], &request, limit * 4 / 5));
        let answer = call.await.unwrap_or_else(|_| Err(Status::cancelled("")));
        let (header, response) = answer.unwrap_or_else(|status| (None, self.shared.outcome(&status)));
        self.record(start, request, header, response.clone());
        if response == Response::Unknown || self.rng.u8(..20) == 0 {
            self.change_server();
        }
        response
    }

    pub fn record(&self, start: u64, request: Request, header: Option<ResponseHeader>, response: Response) {
        let ResponseHeader { revision, raft_term, .. } = header.unwrap_or_default();
        let [start, end, raft_term] = [start, Trace::now(), raft_term].map(u64::cast_signed);
        let (client, namespace) = (self.name.clone(), String::new());
        let line = Record { client, namespace, start, end, revision, raft_term, request, response }.to_json();
        self.shared.latest.fetch_max(revision, Relaxed);
        let written = writeln!(self.shared.state.lock().trace, "{line}");
        written.unwrap_or_else(|error| self.shared.complain(format!("cannot write the trace: {error}")));
    }
}
