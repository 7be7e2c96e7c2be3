//! Runs the commands of namespaces in mode etcd (I17).
//!
//! A command that needs only a few rows runs under the shard's lock, as any write does. One that needs a scan runs on a
//! snapshot, off the lock. If that may write, its namespace is *frozen* meanwhile: other writes wait in a line.

mod in_memory;
mod on_disk;
mod scans;

use std::sync::Arc;

use bytes::Bytes;
use disco_etcd::messages::commands::command::Kind;
use disco_etcd::owner::{self, Context, Rows, Stop};
use disco_proto::ids::Version;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{EtcdCall, Failure, Reason, etcd_call};
use disco_storage::Fetched;
use disco_storage::log::{Entry, Request, Urgency};
use disco_storage::revisions::Head;

pub use self::in_memory::InMemory;
pub use self::scans::{SCANS_A_SHARD, Scans};
use super::shard::{STOPPED, State, Waiter};
use super::wire::{Form, request_of};
use super::{Awaited, Host, Refusal, Responder, Shard};
use crate::env::Point;
use crate::shard::machine::Verdict;

/// A command that lacks more rows, each of which may be large, runs on a snapshot.
const MAX_FETCHED: usize = 4;
/// So does one that reads more under the lock.
const MAX_GETS: usize = 300;

pub struct EtcdCommand {
    pub namespace_id: u32,
    pub kind: Kind,
    pub is_write: bool,
    /// `None` for a read, and for what the owner does by itself.
    request: Option<Request>,
    /// The cluster's.
    tick: u64,
}

impl EtcdCommand {
    pub fn of_call(namespace_id: u32, call: &EtcdCall, tick: u64) -> Result<Self, Failure> {
        let kind = Kind::of_call(call).ok_or_else(|| Failure::invalid("the command is malformed"))?;
        let is_write = call.kind() == etcd_call::Kind::Write;
        let request = if is_write { request_of(&call.request_id, tick)? } else { None };
        Ok(Self { namespace_id, kind, is_write, request, tick })
    }

    pub fn own_write(namespace_id: u32, kind: Kind) -> Self {
        Self { namespace_id, kind, is_write: true, request: None, tick: 0 }
    }
}

impl Shard {
    /// Where a namespace stands, as of the entry that has this version.
    pub fn head(&self, namespace_id: u32) -> Result<(Head, Version), Refusal> {
        let state = self.state.lock();
        self.is_serving().then(|| (state.machine.head(namespace_id), state.machine.applied())).ok_or(STOPPED)
    }

    /// As [`write`](Self::write), also for a read. The command must have been checked.
    pub fn run_etcd(
        self: &Arc<Self>,
        host: &Host,
        command: &EtcdCommand,
        fetched: &[Fetched],
        responder: &mut Option<Responder>,
    ) -> Result<Option<Outcome>, Refusal> {
        let (id, mut state) = (command.namespace_id, self.state.lock());
        if !self.is_serving() {
            return Err(STOPPED);
        }
        if state.frozen.contains(&id) && command.is_write || matches!(command.kind, Kind::Usage(_)) {
            return Err(Refusal::NeedsScan);
        }
        let applied_row = |key: &[u8]| self.instance.current_row(key, fetched);
        let lacks = |stop| refusal_of(stop, fetched);
        if !command.is_write {
            let (rows, place) = (InMemory::new(applied_row, MAX_GETS), self.place(&state, id, false));
            return Ok(Some(Outcome::Etcd(owner::read(&command.kind, place.with(&rows)).map_err(lacks)?)));
        }
        let version = match state.machine.begin_decision(command.request.as_ref(), command.tick) {
            Ok(version) => version,
            Err(Verdict::Repeat(_)) => return Err(Refusal::NeedsScan),
            Err(other) => return self.not_yet(&mut state, host, other),
        };
        let (rows, place) = (
            InMemory::new(|key| state.machine.last_row(key, applied_row), MAX_GETS),
            self.place(&state, id, true),
        );
        let decided = owner::write(&command.kind, place.with(&rows)).map_err(lacks)?;
        self.log_etcd(&mut state, host, command, version, decided, responder)?;
        drop(state);
        host.hook.reach(Point::PutQueued);
        Ok(None)
    }

    /// A write goes on from the pending entries, and a read sees only what is durable (I3).
    fn place(&self, state: &State, namespace_id: u32, is_write: bool) -> Place {
        let applied = state.machine.head(namespace_id);
        let head = if is_write { state.machine.last_head(namespace_id) } else { applied };
        Place {
            head,
            applied: applied.revision,
            now: self.clock.now(),
            epoch: state.machine.applied().epoch().0,
        }
    }

    fn not_yet(&self, state: &mut State, host: &Host, verdict: Verdict) -> Result<Option<Outcome>, Refusal> {
        self.unlogged(state, host, verdict, Form::Version, false, &mut Awaited::default())
    }

    fn log_etcd(
        self: &Arc<Self>,
        state: &mut State,
        host: &Host,
        command: &EtcdCommand,
        version: Version,
        (entry, answer): (Entry, Bytes),
        responder: &mut Option<Responder>,
    ) -> Result<(), Refusal> {
        let has_puts = entry.revised.iter().flat_map(|revised| &revised.keys).any(|key| key.meta.puts > 0);
        self.admit(state, host, has_puts)?;
        let entry = state.machine.end_decision(entry, command.request, self.clock.now());
        let urgency = if command.request.is_some() { Urgency::Now } else { Urgency::Soon };
        let (waiter, _) = self.log(state, host, version, entry, urgency)?;
        // The answer waits in memory too.
        state.pending_bytes += answer.len();
        let (bytes, form) = (waiter.bytes + answer.len(), Form::Etcd(Box::new(answer)));
        state.waiters.push_back(Waiter { responder: responder.take(), bytes, form, ..waiter });
        Ok(())
    }
}

/// A [`Context`] that has no rows yet.
#[derive(Clone, Copy)]
struct Place {
    head: Head,
    applied: i64,
    now: u64,
    epoch: u32,
}

impl Place {
    fn with(self, rows: &dyn Rows) -> Context<'_> {
        let Self { head, applied, now, epoch } = self;
        Context { rows, head, applied, counts: None, now, epoch }
    }
}

fn refusal_of(stop: Stop, fetched: &[Fetched]) -> Refusal {
    match stop {
        Stop::NeedsRow(key) => {
            let mut keys = Vec::from_iter(fetched.iter().map(|row| row.key.clone()));
            if let Err(place) = keys.binary_search(&key) {
                keys.insert(place, key);
            }
            if keys.len() <= MAX_FETCHED { Refusal::NeedsRows(keys) } else { Refusal::NeedsScan }
        }
        Stop::NeedsScan => Refusal::NeedsScan,
        Stop::Wait(why) => Refusal::Wait(why),
        Stop::Engine(error) => Refusal::Engine(error),
        Stop::Refused(_) | Stop::Damaged => Refusal::Final(Failure::new(
            Reason::Damaged,
            "the rows of the namespace contradict each other; restore it from a backup",
        )),
    }
}
