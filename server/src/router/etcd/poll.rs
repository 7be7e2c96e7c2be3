//! A poll for revisions. It reads the shard's feed and waits as other polls do, and reads stored changes where it must.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use disco_etcd::messages::commands::command::Kind;
use disco_etcd::messages::commands::{Error, Poll, Polled};
use disco_etcd::messages::span_of;
use disco_etcd::owner::{self, Events};
use disco_proto::ids::{ShardId, Version};
use disco_proto::timing::MARK;
use disco_proto::v1::Failure;
use disco_proto::v1::call::Operation;
use disco_proto::v1::reply::Outcome;
use disco_proto::watch::Keys;
use disco_storage::{Record, keys, revisions};
use tokio::time::timeout;

use crate::env::Point;
use crate::router::snapshot::Next;
use crate::router::{Call, Router};
use crate::shard::feed::{Change, Reader};
use crate::shard::host::{CONGESTED, Host, InMemory, Refusal, Responder, Shard};

/// A reply that would be larger is made by a scan, whose memory is accounted for.
const MAX_TAKEN_BYTES: usize = 1 << 20;
const EVENT_OVERHEAD_BYTES: usize = 32;

/// What a feed has for a poll.
struct FromFeed {
    polled: Polled,
    revision: i64,
    epoch: u32,
    /// There is nothing to tell until a watched key changes.
    is_idle: bool,
    count: usize,
}

impl Router {
    pub(in crate::router) fn start_etcd_poll(self: &Arc<Self>, mut call: Call) {
        let Operation::Etcd(asked) = &call.operation else { return };
        let Some(Kind::Poll(poll)) = Kind::of_call(asked) else {
            return call.refuse(Failure::invalid("the poll is malformed"));
        };
        let place = match self.watches.admit(poll.opens, 2 * (poll.key.len() + poll.range_end.len())) {
            Ok(place) => place,
            Err(failure) => return call.refuse(failure),
        };
        let found =
            self.snapshot().find(call.shard, &self.cluster.own_address).map(|(host, it)| (host.clone(), it));
        let this = self.clone();
        self.spawner.spawn(Box::pin(async move {
            let _place = place;
            match (found, call.responder.as_mut()) {
                (Ok((host, shard)), Some(responder)) => {
                    responder.park();
                    let answer = this.poll_revisions(&host, &shard, call.namespace_id, poll, responder).await;
                    this.hook.reach(Point::PollRead);
                    let answered =
                        answer.map_err(|refusal| Next::after(refusal, &host, &shard)).and_then(|answer| {
                            this.routing().namespace(call.namespace_id)?;
                            call.answer(&host, Some(Outcome::Etcd(answer)))
                        });
                    answered.unwrap_or_else(|next| call.refuse(next.into()))
                }
                (Err(Next::Forward(shard, owner)), _) => Box::pin(this.relay(call, shard, owner)).await,
                (Err(next), _) => call.refuse(next.into()),
                (Ok(_), None) => {}
            }
        }));
    }

    /// Check the lease afterwards (I2, I15).
    async fn poll_revisions(
        &self,
        host: &Host,
        shard: &Shard,
        namespace_id: u32,
        mut poll: Poll,
        responder: &mut Responder,
    ) -> Result<Bytes, Refusal> {
        let (head, applied) = shard.head(namespace_id)?;
        let period_ms = self.watches.period().as_millis() as u32;
        if let Some(error) =
            owner::check(&Kind::Poll(poll.clone())).err().or(head.is_importing.then_some(Error::Importing))
        {
            return Ok(owner::refusal(error));
        }
        if poll.opens && poll.after == -1 {
            poll.after = head.revision;
        }
        if poll.after >= head.revision {
            poll.position = applied.0;
        }
        if poll.opens {
            let polled =
                Polled { through: poll.after, position: poll.position, period_ms, ..Polled::default() };
            return Ok(owner::answer(head.revision, applied.epoch().0, &polled));
        }
        if responder.congestion().is_some() {
            return Err(Refusal::Wait(CONGESTED));
        }
        let mut read = read_feed(shard, namespace_id, &mut poll)?;
        // A busy watch never has to wait, and is spared the registering.
        if poll.wait_ms > 0 && read.as_ref().is_some_and(|read| read.is_idle) {
            let waiting = host.waiters.register(keys_around(namespace_id, &poll), vec![shard.feed.clone()]);
            read = read_feed(shard, namespace_id, &mut poll)?;
            if read.as_ref().is_some_and(|read| read.is_idle) {
                let wait = Duration::from_millis(poll.wait_ms.into()).min(MARK.1);
                let unchanged = waiting.wait(async { drop(timeout(wait, responder.closed()).await) }).await;
                poll.position =
                    unchanged.iter().fold(poll.position, |position, version| position.max(version.0));
                read = read_feed(shard, namespace_id, &mut poll)?;
            }
        }
        let Some(FromFeed { polled, revision, epoch, count, .. }) = read else {
            let scanning = Box::pin(shard.poll_by_scan(host, namespace_id, poll, period_ms));
            return responder.unless_closed(scanning).await;
        };
        let polled = polled.within(poll.most);
        host.counts.events.inc_by(if polled.needs == 0 { count as u64 } else { 0 });
        Ok(owner::answer(revision, epoch, &Polled { period_ms, ..polled }))
    }
}

/// Stored keys, among which are all that the poll watches.
fn keys_around(namespace_id: u32, Poll { key, range_end, .. }: &Poll) -> Keys {
    let end = span_of(key, range_end).end;
    let covers = |length: &usize| {
        keys::after_prefix(&key[..*length]).is_none_or(|past| end.as_ref().is_some_and(|end| *end <= past))
    };
    let shared = key.iter().zip(range_end).take_while(|(a, b)| a == b).count();
    let length = [key.len(), key.len().min(shared + 1), shared].into_iter().find(covers).unwrap_or(0);
    Keys { prefix: keys::stored(namespace_id, &key[..length]), exact: range_end.is_empty() }
}

/// `None` if memory does not have all that the poll needs. If it finds no event, it moves the poll on.
fn read_feed(shard: &Shard, namespace_id: u32, poll: &mut Poll) -> Result<Option<FromFeed>, Refusal> {
    // Before the feed is read, which then has at least this revision.
    let (head, applied) = shard.head(namespace_id)?;
    let mut events = Events::new(poll, namespace_id);
    let mut taken = Taken {
        events: &events,
        namespace_id,
        changes: Vec::new(),
        bytes: 0,
        through: poll.after,
        lacks: false,
    };
    let read =
        (poll.position > 0).then(|| shard.feed.read(Version(poll.position), || 0, &mut taken)).flatten();
    let Taken { changes, through, lacks, .. } = taken;
    let Some((position, is_at_end)) = read.filter(|_| !lacks) else { return Ok(None) };
    let (rows, count) =
        (InMemory::new(|key| shard.instance.current_row(key, &[]), usize::MAX), changes.len());
    for (revision, change, stored) in changes {
        let record = stored.and_then(|stored| Record::decode(stored).ok());
        if events.push(&rows, revision, change, record).is_err() {
            return Ok(None);
        }
    }
    let revision = if through > poll.after { through.max(head.revision) } else { head.revision };
    let through = if is_at_end { through.max(head.revision) } else { through };
    let polled = Polled { events: events.finish(), through, position: position.0, ..Polled::default() };
    if count == 0 {
        (poll.after, poll.position) = (through, position.0);
    }
    Ok(Some(FromFeed { polled, revision, epoch: applied.epoch().0, is_idle: is_at_end && count == 0, count }))
}

struct Taken<'a> {
    events: &'a Events<'a>,
    namespace_id: u32,
    /// With their revisions and stored values.
    changes: Vec<(i64, revisions::Change, Option<Bytes>)>,
    bytes: usize,
    /// It has seen every change up to this revision.
    through: i64,
    /// It has met an import, or too much.
    lacks: bool,
}

impl Taken<'_> {
    fn is_meant(&self, change: &Change) -> bool {
        keys::namespace_of(&change.write.key) == Some(self.namespace_id)
    }
}

impl Reader for Taken<'_> {
    fn namespace_id(&self) -> u32 {
        self.namespace_id
    }

    fn stops_before(&mut self, change: &Change) -> bool {
        if !self.is_meant(change) {
            return self.lacks;
        }
        self.through = self.through.max(change.revision - 1);
        self.lacks || self.events.ends_before(change.revision, self.bytes)
    }

    fn take(&mut self, _: ShardId, change: &Change, _: impl Fn() -> u64) {
        if !self.is_meant(change) {
            return;
        }
        let Change { ref write, revision, previous, .. } = *change;
        self.through = self.through.max(revision);
        self.lacks |= revision == 0 || self.bytes > MAX_TAKEN_BYTES;
        if !self.lacks
            && self.events.wants(revision, &write.key[keys::NAMESPACE_BYTES..], write.value.is_none())
        {
            let (key, is_delete) = (write.key.slice(keys::NAMESPACE_BYTES..), write.value.is_none());
            self.bytes += write.size() + EVENT_OVERHEAD_BYTES;
            self.changes.push((
                revision,
                revisions::Change { key, is_delete, previous, time: 0 },
                write.value.clone(),
            ));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_poll_is_woken_for_all_its_keys_and_that_of_a_prefix_for_no_other() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut word =
            |least| Bytes::from_iter((0..rng.usize(least..4)).map(|_| [0, 1, 2, 0xff][rng.usize(..4)]));
        for _ in 0..20_000 {
            let (poll, key) = (Poll { key: word(1), range_end: word(0), ..Poll::default() }, word(1));
            let is_woken = |poll: &Poll| keys_around(7, poll).cover(&keys::stored(7, &key));
            assert!(
                is_woken(&poll) || !span_of(&poll.key, &poll.range_end).contains(&key),
                "{poll:?} {key:?}"
            );
            let of_prefix = Poll { range_end: keys::after_prefix(&poll.key).unwrap_or("\0".into()), ..poll };
            assert_eq!(is_woken(&of_prefix), key.starts_with(&of_prefix.key));
        }
    }
}
