//! What a command means: etcd's rules, as functions from rows to an answer and a log entry.

mod answer;
mod check;
mod counts;
mod events;
mod import;
mod keyspace;
mod lease;
mod range;
mod scan;
mod txn;

use bytes::Bytes;
use disco_proto::Span;
use disco_storage::Record;
use disco_storage::log::Entry;
use disco_storage::revisions::Head;
use prost::Message;

pub use self::answer::{answer, refusal};
pub use self::check::check;
pub use self::counts::Counts;
pub use self::events::{Events, events_in_history};
use self::keyspace::Keyspace;
pub use self::scan::overlay;
use crate::messages::LeaseResponse;
use crate::messages::commands::Error;
use crate::messages::commands::command::Kind;

/// Stored keys in their order, with their records.
pub type Scan<'a> = Box<dyn Iterator<Item = Result<(Bytes, Record), Stop>> + 'a>;

/// A shard's stored keys at one moment.
pub trait Rows {
    fn get(&self, key: Bytes) -> Result<Option<Record>, Stop>;

    fn scan(&self, span: &Span) -> Result<Scan<'_>, Stop>;

    /// Asks for room for so many more bytes of the answer.
    fn reserve(&self, bytes: usize) -> Result<(), Stop>;
}

/// Why a command has no result, or none yet.
#[derive(Debug)]
pub enum Stop {
    /// This is its answer.
    Refused(Error),
    /// Memory does not have this stored key.
    NeedsRow(Bytes),
    /// It is too much work for the rows that memory has.
    NeedsScan,
    /// It may work later, for this reason.
    Wait(&'static str),
    Engine(disco_storage::Error),
    /// A row is not what any server writes.
    Damaged,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

/// What a command runs against.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub rows: &'a dyn Rows,
    pub head: Head,
    /// The newest revision whose past values are among the rows. Pending entries have none yet.
    pub applied: i64,
    /// Only where every row is durable, since a revision that is lost is given out again.
    pub counts: Option<&'a Counts>,
    /// Shard time.
    pub now: u64,
    pub epoch: u32,
}

/// For a command that has passed [`check`], and writes nothing. Returns an encoded answer, as all of these do.
pub fn read(command: &Kind, context: Context<'_>) -> Result<Bytes, Stop> {
    match run(command, &mut Keyspace::new(context)) {
        Err(Stop::Refused(error)) => Ok(refusal(error)),
        other => other,
    }
}

/// The same for one that may write. Its entry must be logged even if it has no writes (I3, I5).
///
/// The entry's results are a revision and a number, from which [`repeat`] can tell the answer again. The number is an
/// error below 0, and otherwise a lease's lifetime. The revision is the one before the command if that works on keys, and
/// otherwise the one after.
pub fn write(command: &Kind, context: Context<'_>) -> Result<(Entry, Bytes), Stop> {
    let mut keyspace = Keyspace::new(context);
    match run(command, &mut keyspace) {
        Ok(answer) => {
            let revision = if works_on_keys(command) { context.head.revision } else { keyspace.revision() };
            let results = vec![revision, keyspace.ttl];
            Ok((Entry { results, ..keyspace.into_entry() }, answer))
        }
        Err(Stop::Refused(error)) => {
            Ok((Entry { results: vec![0, -(error as i64)], ..Entry::default() }, refusal(error)))
        }
        Err(stop) => Err(stop),
    }
}

/// The answer to a write that has been applied, from its entry's results. `None` if what it read is compacted by now.
///
/// Nothing but those results is stored: past values let the command run again on what it saw at first.
pub fn repeat(command: &Kind, results: &[i64], context: Context<'_>) -> Result<Option<Bytes>, Stop> {
    let &[revision, number] = results else { return Ok(None) };
    let lease = |id| Some(answer(revision, context.epoch, &LeaseResponse { header: None, id, ttl: number }));
    Ok(match command {
        _ if number < 0 => Error::try_from(-number as i32).ok().map(refusal),
        Kind::Grant(grant) => lease(grant.id),
        Kind::KeepAlive(renewed) => lease(renewed.id),
        _ if !works_on_keys(command) => Some(answer(revision, context.epoch, &())),
        _ if revision < context.head.compacted => None,
        _ => match run(command, &mut Keyspace::repeating(context, revision)) {
            Err(Stop::Refused(_)) => None,
            other => Some(other?),
        },
    })
}

fn works_on_keys(command: &Kind) -> bool {
    matches!(command, Kind::Put(_) | Kind::DeleteRange(_) | Kind::Txn(_))
}

fn run(command: &Kind, keyspace: &mut Keyspace<'_>) -> Result<Bytes, Stop> {
    fn done(response: impl Message, keyspace: &Keyspace<'_>) -> Result<Bytes, Stop> {
        Ok(answer(keyspace.revision(), keyspace.context.epoch, &response))
    }
    if keyspace.context.head.is_importing && !matches!(command, Kind::Load(_) | Kind::Expire(_)) {
        return Err(Error::Importing.into());
    }
    match command {
        Kind::Range(range) => keyspace.page(range),
        Kind::Put(put) => done(keyspace.put(put)?, keyspace),
        Kind::DeleteRange(delete) => done(keyspace.delete_range(delete)?, keyspace),
        Kind::Txn(txn) => done(keyspace.txn(txn)?, keyspace),
        Kind::Compact(compact) => keyspace.compact(compact.revision).and_then(|()| done((), keyspace)),
        Kind::Grant(grant) => done(keyspace.grant(grant)?, keyspace),
        Kind::Revoke(lease) => keyspace.revoke(lease.id).and_then(|()| done((), keyspace)),
        Kind::KeepAlive(lease) => done(keyspace.keep_alive(lease.id)?, keyspace),
        Kind::Expire(lease) => keyspace.expire(lease.id).and_then(|()| done((), keyspace)),
        Kind::TimeToLive(asked) => done(keyspace.time_to_live(asked)?, keyspace),
        Kind::Leases(_) => done(keyspace.leases()?, keyspace),
        Kind::Load(load) => keyspace.load(load).and_then(|()| done((), keyspace)),
        // A server answers the last two from more than rows.
        Kind::Head(_) | Kind::Usage(_) | Kind::Poll(_) => done((), keyspace),
    }
}
