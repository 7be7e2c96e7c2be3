//! The commands that run on a snapshot.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use disco_etcd::limits::max_answer_bytes;
use disco_etcd::messages::commands::command::Kind;
use disco_etcd::messages::commands::{Poll, Polled, Usage};
use disco_etcd::owner::{self, Context, Counts, Stop};
use disco_proto::ids::Version;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, Reason};
use disco_storage::log::Entry;
use disco_storage::revisions::Head;
use disco_storage::{Disk, Fetched, Held, Record, Snapshot, Storage, keys};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::on_disk::OnDisk;
use super::{EtcdCommand, Place, refusal_of};
use crate::env::Point;
use crate::shard::host::shard::{STOPPED, State};
use crate::shard::host::{Host, Lines, Refusal, Responder, Shard};
use crate::shard::machine::Verdict;

/// Each occupies a thread. One shard's reads leave most to the others.
const READS_AT_ONCE: usize = 16;
pub const SCANS_A_SHARD: usize = 4;
const WRITES_AT_ONCE: usize = 8;

/// What the scans of a server share (I12).
pub struct Scans {
    disk: Disk,
    reads: Semaphore,
    writes: Semaphore,
    /// By namespace: the writes that need a scan, or have met one.
    lines: Lines,
    counts: Counts,
    pub(super) max_answer_bytes: usize,
    /// For the answers that are being put together.
    pub(super) memory: Semaphore,
}

impl Scans {
    pub fn new(storage: &Storage) -> Arc<Self> {
        let max_answer_bytes = max_answer_bytes(storage.budget.total());
        Arc::new(Self {
            disk: storage.local_disk.clone(),
            reads: Semaphore::new(READS_AT_ONCE),
            writes: Semaphore::new(WRITES_AT_ONCE),
            lines: Lines::default(),
            counts: Counts::default(),
            max_answer_bytes,
            memory: Semaphore::new(max_answer_bytes),
        })
    }
}

/// A namespace at one moment.
struct Source {
    place: Place,
    snapshot: Held<Arc<Snapshot>>,
    pending: Option<BTreeMap<Bytes, Option<Record>>>,
}

/// No other write of the namespace is decided while this exists.
struct Frozen<'a>(&'a Shard, u32);

impl Drop for Frozen<'_> {
    fn drop(&mut self) {
        self.0.state.lock().frozen.remove(&self.1);
    }
}

impl Shard {
    /// Check the lease afterwards (I2).
    pub async fn read_by_scan(&self, host: &Host, command: Arc<EtcdCommand>) -> Result<Bytes, Refusal> {
        let (instance, is_full) = (self.instance.clone(), host.admission.shortage.read().is_some());
        let (id, scans) = (command.namespace_id, host.scans.clone());
        let read = move |context: Context<'_>| match &command.kind {
            Kind::Usage(_) => {
                let bytes = |id| instance.usage(id).map(|usage| usage.bytes).map_err(Stop::Engine);
                let usage = Usage { bytes: bytes(id)? + bytes(keys::shadow(id))?, is_full };
                Ok(owner::answer(context.head.revision, context.epoch, &usage))
            }
            other => owner::read(other, Context { counts: Some(&scans.counts), ..context }),
        };
        Ok(self.read_snapshot(host, id, read).await?.0)
    }

    /// The answer to a poll, from the stored changes. Check the lease afterwards (I2).
    pub async fn poll_by_scan(
        &self,
        host: &Host,
        namespace_id: u32,
        poll: Poll,
        period_ms: u32,
    ) -> Result<Bytes, Refusal> {
        let read = move |context: Context<'_>| match owner::events_in_history(&poll, context) {
            Err(Stop::Refused(error)) => Ok(Err(error)),
            read => read.map(|polled| Ok((polled.within(poll.most), context.head.revision))),
        };
        Ok(match self.read_snapshot(host, namespace_id, read).await? {
            (Ok((polled, revision)), applied) => {
                let position = if polled.through >= revision { applied.0 } else { 0 };
                owner::answer(revision, applied.epoch().0, &Polled { position, period_ms, ..polled })
            }
            (Err(error), _) => owner::refusal(error),
        })
    }

    /// Also returns the version of the last entry that `read` has seen.
    async fn read_snapshot<T: Send + 'static>(
        &self,
        host: &Host,
        namespace_id: u32,
        read: impl FnOnce(Context<'_>) -> Result<T, Stop> + Send + 'static,
    ) -> Result<(T, Version), Refusal> {
        let _turns = (self.scans.acquire().await, host.scans.reads.acquire().await);
        let source = self.source(&self.state.lock(), host, namespace_id, false)?;
        let applied = source.snapshot.moment.applied;
        Ok((self.scan(host, source, read).await?, applied))
    }

    /// As [`run_etcd`](Self::run_etcd), for a write that this has found to need a scan.
    pub async fn write_by_scan(
        self: &Arc<Self>,
        host: &Host,
        command: Arc<EtcdCommand>,
        fetched: &[Fetched],
        responder: &mut Option<Responder>,
    ) -> Result<Option<Outcome>, Refusal> {
        let id = command.namespace_id;
        let in_line = host.scans.lines.join(keys::stored(id, b""));
        let turn = in_line.turn().await;
        require_served(host, id)?;
        // It may only have met another's scan. A caller's rows are fetched out of line, so that the line moves on.
        match self.run_etcd(host, &command, fetched, responder) {
            Err(Refusal::NeedsScan) => {}
            Err(Refusal::NeedsRows(_)) if command.request.is_none() => {}
            other => return other,
        }
        let _thread = host.scans.writes.acquire().await;
        let begun = {
            let mut state = self.state.lock();
            match state.machine.begin_decision(command.request.as_ref(), command.tick) {
                Ok(_) => {
                    self.admit(&state, host, false)?;
                    let source = self.source(&state, host, id, true)?;
                    state.frozen.insert(id);
                    Ok((Frozen(self, id), source))
                }
                Err(Verdict::Repeat(first)) => Err(first),
                Err(other) => return self.not_yet(&mut state, host, other),
            }
        };
        let (_frozen, source) = match begun {
            Ok(begun) => begun,
            Err(first) => {
                drop((turn, _thread));
                return Ok(Some(Outcome::Etcd(
                    self.answer_again(host, command, first.results.to_vec()).await?,
                )));
            }
        };
        let (head, scanned) = (source.place.head, command.clone());
        let deciding = self.scan(host, source, move |context| owner::write(&scanned.kind, context));
        let decided = match responder {
            Some(responder) => responder.unless_closed(deciding).await?,
            None => deciding.await?,
        };
        host.hook.reach(Point::RevisionScanned);
        self.log_scanned(host, &command, head, decided, responder)
    }

    /// Logs what was decided on a snapshot, in which the namespace had this head.
    fn log_scanned(
        self: &Arc<Self>,
        host: &Host,
        command: &EtcdCommand,
        head: Head,
        decided: (Entry, Bytes),
        responder: &mut Option<Responder>,
    ) -> Result<Option<Outcome>, Refusal> {
        let (id, mut state) = (command.namespace_id, self.state.lock());
        require_served(host, id)?;
        if !self.is_serving() {
            return Err(STOPPED);
        }
        assert_eq!(state.machine.last_head(id), head, "I17: a frozen namespace was written to");
        match state.machine.begin_decision(command.request.as_ref(), command.tick) {
            Ok(version) => {
                self.log_etcd(&mut state, host, command, version, decided, responder).map(|()| None)
            }
            Err(other) => self.not_yet(&mut state, host, other),
        }
    }

    /// The answer to a write that is done already, with these results (I5).
    async fn answer_again(
        &self,
        host: &Host,
        command: Arc<EtcdCommand>,
        results: Vec<i64>,
    ) -> Result<Bytes, Refusal> {
        let id = command.namespace_id;
        let repeat = move |context: Context<'_>| owner::repeat(&command.kind, &results, context);
        let gone = || Refusal::Final(Failure::new(Reason::Forgotten, "what the write has read is compacted"));
        self.read_snapshot(host, id, repeat).await?.0.ok_or_else(gone)
    }

    fn source(
        &self,
        state: &State,
        host: &Host,
        namespace_id: u32,
        is_write: bool,
    ) -> Result<Source, Refusal> {
        require_served(host, namespace_id)?;
        Ok(Source {
            place: self.place(state, namespace_id, is_write),
            snapshot: host.scans.disk.hold(self.snapshot_of(state)?),
            pending: is_write.then(|| state.machine.pending_rows(namespace_id)),
        })
    }

    /// `run` is stopped soon after this is dropped.
    async fn scan<T: Send + 'static>(
        &self,
        host: &Host,
        Source { place, snapshot, pending }: Source,
        run: impl FnOnce(Context<'_>) -> Result<T, Stop> + Send + 'static,
    ) -> Result<T, Refusal> {
        let (instance, scans, given_up) =
            (self.instance.clone(), host.scans.clone(), CancellationToken::new());
        let _gives_up = given_up.clone().drop_guard();
        let scan = move || {
            let view = snapshot.view().ok_or(Stop::Wait("its snapshot has expired"))?;
            let (view, instance, scans, progress) = (&view, &*instance, &*scans, Default::default());
            run(place.with(&OnDisk { view, instance, pending, scans, given_up, progress }))
        };
        host.scans.disk.blocking.run(scan).await.map_err(|stop| refusal_of(stop, &[]))
    }
}

/// A drop may have ended while a command waited, and the shard have forgotten the namespace's head.
fn require_served(host: &Host, namespace_id: u32) -> Result<(), Refusal> {
    host.cluster.routing.get().namespace(namespace_id).map(drop).map_err(Refusal::Final)
}
