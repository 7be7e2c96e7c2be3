//! Follows each write from its client, through the log and any takeover, to its answers.

use bytes::Bytes;
use disco_coordinator::records::Shard;
use disco_etcd::messages::commands::Answer;
use disco_proto::ids::{Format, LogPosition, ShardId, Version};
use disco_proto::v1::call::Operation;
use disco_proto::v1::change::Action;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Mode, Reason, TransactResponse};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::log::{Entry, Frame, segment};
use disco_storage::requests::{Requests, Seen};
use tokio::time::Instant;

use super::history::Fate;
use super::{Oracle, Question, Verdict, decisions, etcd, lifetimes, transactions};

/// The first half of every client's id. Its writes have their stamp as their sequence number.
///
/// A write that gets its id from a server begins with a put, and is known by the stamp that opens its value.
pub const CLIENT_MARK: u64 = 0xc11e;

pub struct Issued {
    pub namespace_id: u32,
    pub write: Operation,
    /// Before its first attempt.
    pub began: Instant,
    /// The oracle's moment then.
    pub moment: u64,
    /// What a transaction must tell, once it has committed.
    pub results: TransactResponse,
    /// The same for a command of etcd's API.
    answer: Answer,
    /// Where it stands in its shard's history.
    pub logged: Option<Version>,
    /// Where it has ever been synced, if only by a deposed owner.
    synced: Vec<Version>,
    answered: bool,
    duplicated: bool,
    refused: bool,
}

impl Issued {
    /// Of a plain write, the only kind that is ever buffered.
    pub fn keys(&self) -> impl Iterator<Item = &[u8]> {
        let mutations = if let Operation::Write(write) = &self.write { &write.mutations[..] } else { &[] };
        mutations.iter().map(|mutation| &mutation.key[..])
    }
}

/// An entry on its way to the disk.
pub struct Written {
    shard: ShardId,
    version: Version,
    /// `None` if it decides no request.
    stamp: Option<u64>,
}

fn stamp_in(value: Option<&Bytes>) -> u64 {
    u64::from_be_bytes(*value.and_then(|value| value.first_chunk()).expect("a value opens with its stamp"))
}

fn stamp_of(write: &Operation) -> u64 {
    match (write.clone().request_id(), write) {
        (_, Operation::Transaction(transaction)) => transaction.begun_us,
        (Some(Some(id)), _) if id.client.starts_with(&CLIENT_MARK.to_be_bytes()) => id.sequence,
        (_, Operation::Write(write)) => stamp_in(write.mutations[0].value.as_ref()),
        (_, Operation::Update(update)) => match &update.changes[0].action {
            Some(Action::Put(value)) => stamp_in(Some(value)),
            _ => panic!("{write:?} opens with no put"),
        },
        _ => panic!("{write:?} has no stamp"),
    }
}

impl Oracle {
    /// Gives the next stamp to the write that `make` builds around it.
    pub fn issue(&mut self, namespace_id: u32, make: impl FnOnce(u64) -> Operation) -> Operation {
        let write = make(self.issued.len() as u64);
        self.issued.push(Issued {
            namespace_id,
            write: write.clone(),
            began: Instant::now(),
            moment: self.moment,
            results: TransactResponse::default(),
            answer: Answer::default(),
            logged: None,
            synced: Vec::new(),
            answered: false,
            duplicated: false,
            refused: false,
        });
        write
    }

    /// Returns whether the network may repeat it. A server that makes up an id counts on knowing every attempt.
    pub fn duplicate(&mut self, write: &Operation) -> bool {
        let issued = &mut self.issued[stamp_of(write) as usize];
        issued.duplicated = matches!(issued.write.request_id(), Some(Some(_)));
        issued.duplicated
    }

    /// Its caller was told that it is certainly not done. That says nothing of a twin that the network made.
    pub fn refused(&mut self, write: &Operation) -> Verdict {
        let issued = &mut self.issued[stamp_of(write) as usize];
        issued.refused = !issued.duplicated;
        ensure!(
            !issued.refused || issued.logged.is_none(),
            "I11: a write is in the log, and was called not done"
        );
        Ok(())
    }

    /// Checks the decisions in a write to the mount, if it is to a log.
    pub fn writing(
        &mut self,
        path: &str,
        before: &[u8],
        offset: usize,
        data: &[u8],
    ) -> Result<Vec<Written>, String> {
        let end = segment::written_bytes(before)..=before.len();
        ensure!(end.contains(&offset), "I7: {path} is written at {offset}, which is not its end");
        let before = &before[..offset];
        let Some(at) = (offset > 0).then(|| self.records.extend_log(path)).flatten() else {
            return Ok(Vec::new());
        };
        let earlier = segment::parse(&Bytes::copy_from_slice(before), at).frames.len();
        self.logging(at, &segment::parse(&[before, data].concat().into(), at).frames[earlier..])
    }

    pub(super) fn logging(&mut self, at: LogPosition, frames: &[Frame]) -> Result<Vec<Written>, String> {
        let mut written = Vec::new();
        for frame in frames {
            let (shard, version, entry) = (frame.shard, frame.version, frame.entry().unwrap());
            let is_owner = self.records.owner(shard, version.epoch()) == Some(at.log);
            ensure!(is_owner, "I7: {} logs for an epoch of shard {shard} that is not its own", at.log);
            let stamp = match entry.request.client_high {
                _ if !entry.has_request() => None,
                CLIENT_MARK => Some(entry.request.sequence),
                _ => Some(stamp_in(entry.writes[0].value.as_ref())),
            };
            self.trace.event(format_args!("shard {shard} logs request {stamp:?} as {:#x}", version.0));
            if version.epoch() >= self.histories[shard.0 as usize].epoch {
                self.logged(shard, version, stamp, entry)?;
            }
            written.push(Written { shard, version, stamp });
        }
        Ok(written)
    }

    fn logged(&mut self, shard: ShardId, version: Version, stamp: Option<u64>, entry: Entry) -> Verdict {
        let (history, number) = (&mut self.histories[shard.0 as usize], version.0);
        ensure!(
            version.epoch() == history.epoch,
            "I3: shard {shard} takes a write before its replay is published"
        );
        ensure!(history.last().next() == Some(version), "I6: shard {shard} logs {number:#x} out of turn");
        let promised = self.promised[shard.0 as usize].get(&version);
        ensure!(
            promised.is_none_or(|&other| Some(other) == stamp),
            "I6: shard {shard} uses {number:#x} twice"
        );
        ensure!(
            (entry.results.is_empty() && entry.time == 0) || self.offered == Format::NEWEST,
            "I13: {number:#x} is logged before an upgrade"
        );
        ensure!(entry.time >= history.time(), "I14: the time of shard {shard} goes back at {number:#x}");
        self.moment += 1;
        history.moments.insert(version, self.moment);
        self.check_transactional(shard, version, stamp, &entry)
            .map_err(|why| format!("I16: shard {shard}, at {number:#x}, {why}"))?;
        let history = &mut self.histories[shard.0 as usize];
        let Some(issued) = stamp.map(|stamp| &mut self.issued[stamp as usize]) else {
            if !entry.by_owner {
                history.append(version, None, entry);
                return Ok(());
            }
            if let Some(checked) = etcd::check_own(history, version, &entry) {
                self.trace.count(checked?, 1);
                history.append(version, None, entry);
                return Ok(());
            }
            let expired = lifetimes::check_own(history, version, &entry)
                .map_err(|why| format!("I14: shard {shard} {why}"))?;
            self.trace.count("keys expired", expired);
            self.trace
                .count("times stamped", usize::from(entry.writes.is_empty() && entry.history.is_none()));
            history.append(version, None, entry);
            return Ok(());
        };
        ensure!(!issued.refused, "I11: write {number:#x} of shard {shard} was called not done");
        if let Some(first) = issued.logged.replace(version) {
            return Err(format!(
                "I5: shard {shard} applies one request as {:#x} and as {number:#x}",
                first.0
            ));
        }
        if let Operation::Etcd(call) = &issued.write {
            issued.answer =
                etcd::check_entry(history, (issued.namespace_id, call, issued.began), version, &entry)?;
        } else if entry.transaction.is_none() {
            decisions::check_entry(history, issued.namespace_id, &issued.write, version, &entry)
                .map_err(|why| format!("shard {shard} decides {number:#x} wrongly: {why}"))?;
        }
        lifetimes::note(history, version, issued, &entry);
        history.append(version, stamp, entry);
        Ok(())
    }

    pub fn synced(&mut self, written: &[Written]) {
        for &Written { shard, version, stamp } in written {
            if let Some(issued) = stamp.map(|stamp| &mut self.issued[stamp as usize]) {
                issued.synced.push(version);
                if let Some(owner) = self.records.owner(shard, version.epoch()) {
                    self.unsynced.entry((owner, issued.namespace_id)).or_default().remove(&(shard, version));
                }
            }
            // After a grant, the next owner may have read the log already.
            if self.records.shards[shard.0 as usize].epoch == version.epoch() {
                self.histories[shard.0 as usize].safe = version;
            }
        }
    }

    pub(super) fn published(&mut self, id: ShardId, shard: &Shard, checkpoint: &Checkpoint) -> Verdict {
        let (history, promised) = (&mut self.histories[id.0 as usize], &self.promised[id.0 as usize]);
        if shard.epoch > history.epoch && shard.checkpoint.is_some_and(|file| file.epoch == shard.epoch) {
            // The new owner may keep any prefix of what was open. Its record of requests and of last changes
            // tells which, and every later read holds it to that.
            let requests = Requests::load(&checkpoint.requests);
            let open: Vec<_> = history.entries.range(Version(history.safe.0 + 1)..).collect();
            let last_changes = checkpoint.timeline.iter().flat_map(|it| it.last_changes.values());
            let adopted = open.iter().rposition(|(version, (_, entry))| {
                matches!(requests.clone().check(&entry.request), Seen::Before(first) if first.version == **version)
                    || last_changes.clone().any(|&last| last == version.0)
            });
            let kept = adopted.map_or(history.safe, |index| *open[index].0);
            let heads = checkpoint.timeline.as_ref().map_or(&[][..], |timeline| &timeline.heads);
            let kept = kept.max(etcd::last_adopted(history, heads));
            let kept = transactions::last_adopted(history, checkpoint, kept);
            self.trace.count(
                "unsynced writes adopted",
                open.iter().filter(|(version, _)| **version <= kept).count(),
            );
            self.trace.count("buffered writes lost", promised.range(Version(kept.0 + 1)..).count());
            let lost = history.settle(shard.epoch, kept);
            self.trace.count("unsynced writes dropped", lost.len());
            lost.into_iter().for_each(|stamp| self.issued[stamp as usize].logged = None);
            let unfinished = checkpoint.transactions.iter();
            self.trace.count("intents taken over", unfinished.clone().map(|it| it.intents.len()).sum());
            self.trace.count("commits taken over", unfinished.map(|it| it.commits.len()).sum());
        }
        ensure!(
            (checkpoint.timeline.is_none() && checkpoint.unflushed.is_empty())
                || self.records.shards[id.0 as usize].format == Format::NEWEST,
            "I13: shard {id} has a checkpoint of format 2 before an upgrade"
        );
        self.trace.count("checkpoints without a flush", usize::from(!checkpoint.unflushed.is_empty()));
        if shard.log.is_none() {
            let last = promised.keys().next_back().copied().unwrap_or_default().max(history.last());
            ensure!(
                checkpoint.applied >= last.0,
                "I4: the release of shard {id} leaves out write {:#x}",
                last.0
            );
        }
        self.check_unfinished(id, shard, checkpoint)
    }

    pub(super) fn check_write(
        &mut self,
        pid: u32,
        question: &Question,
        write: &Operation,
        outcome: &Outcome,
    ) -> Verdict {
        let (stamp, (&shard, horizon)) = (stamp_of(write), question.horizons.first_key_value().unwrap());
        let (history, issued) = (&mut self.histories[shard.0 as usize], &mut self.issued[stamp as usize]);
        let namespace = &self.namespaces[&issued.namespace_id];
        self.trace.event(format_args!("p{pid} answers request {stamp}: {outcome:?}"));
        let what = match outcome {
            Outcome::Failure(failure) if failure.reason() == Reason::CannotAdd => "adds refused",
            Outcome::Failure(_) => "conditions failed",
            Outcome::Updated(updated) if !updated.sums.is_empty() => "adds acknowledged",
            Outcome::Renewed(_) => "renewals acknowledged",
            Outcome::PieceDeleted(piece) if !piece.done && !piece.next.is_empty() => "pieces that go on",
            Outcome::PieceDeleted(piece) if piece.deleted > 0 => "pieces of ranges deleted",
            _ => "writes acknowledged",
        };
        self.trace.count(what, 1);
        self.trace.count("repeats answered", usize::from(issued.duplicated && issued.answered));
        self.trace
            .count("commands repeated", usize::from(issued.answered && matches!(outcome, Outcome::Etcd(_))));
        issued.answered = true;

        let is_plain = matches!(write, Operation::Write(write) if write.conditions.is_empty());
        let (true, &Outcome::Written(number)) = (is_plain && namespace.mode() == Mode::Write, outcome) else {
            let Some(version) = issued.logged.filter(|&version| history.fate(version) == Fate::Safe) else {
                return Err(format!("I1: p{pid} answers a write to shard {shard} that is not safely synced"));
            };
            let is_first = match outcome {
                Outcome::Etcd(answer) => etcd::without_epoch(answer) == issued.answer,
                _ => decisions::is_outcome_of(version, &history.entries[&version].1, outcome),
            };
            ensure!(
                is_first,
                "I5: p{pid} answers {outcome:?} to what shard {shard} logged as {:#x}",
                version.0
            );
            if let (Operation::DeletePiece(piece), Outcome::PieceDeleted(reply)) = (write, outcome) {
                decisions::check_progress(history, issued.namespace_id, piece, reply, version)?;
            }
            history.shown = history.shown.max(version);
            return Ok(());
        };

        let version = Version(number);
        let promised = self.promised[shard.0 as usize].insert(version, stamp);
        let holder = promised.map(Some).or(history.entries.get(&version).map(|(stamp, _)| *stamp));
        ensure!(
            holder.is_none_or(|holder| holder == Some(stamp)),
            "I6: shard {shard} uses {number:#x} twice"
        );
        ensure!(
            version.epoch() <= history.epoch,
            "I3: shard {shard} takes a write before its replay is published"
        );
        if !issued.synced.contains(&version) && history.fate(version) != Fate::Safe {
            ensure!(
                version > horizon.shown,
                "I2: shard {shard} buffers {number:#x} after a later write was shown"
            );
            let owner = self
                .records
                .owner(shard, version.epoch())
                .ok_or("I6: a version of an epoch with no owner")?;
            let unsynced = self.unsynced.entry((owner, namespace.id)).or_default();
            unsynced.insert((shard, version));
            let count = unsynced.len() as u32;
            ensure!(
                count <= 2 * namespace.batch_size,
                "I4: {owner} has {count} acknowledged writes unsynced"
            );
        }
        Ok(())
    }
}
