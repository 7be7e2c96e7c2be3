//! Holds every transaction to one moment, that of its commit, in all of its shards (I16).

use bytes::Bytes;
use disco_proto::ids::{ShardId, Version};
use disco_proto::v1::call::Operation;
use disco_proto::v1::change::Action;
use disco_proto::v1::reply::Outcome;
use disco_proto::v1::{Failure, GetResponse, Reason, TransactResponse, Transaction};
use disco_proto::validate;
use disco_storage::checkpoint::Checkpoint;
use disco_storage::log::{Entry, Write};
use disco_storage::transactions::{Attempt, Intent};
use disco_storage::{Record, keys};

use super::history::{Fate, History};
use super::reads::Horizon;
use super::{Oracle, Verdict, decisions, lifetimes};

/// An entry's shard and version.
pub type Place = (ShardId, Version);

const LATEST: Version = Version(u64::MAX);

/// The writes to users' keys, with their deadlines.
fn effects<'a>(writes: &'a [Write], deadlines: &[u64]) -> Vec<(&'a Write, u64)> {
    let all =
        writes.iter().enumerate().map(|(index, write)| (write, deadlines.get(index).copied().unwrap_or(0)));
    all.filter(|(write, _)| !keys::is_internal(&write.key)).collect()
}

fn read_of(record: Option<&Record>) -> GetResponse {
    let found =
        |it: &Record| GetResponse { found: true, value: it.value.clone(), version: it.version.0, ttl_ms: 0 };
    record.map(found).unwrap_or_default()
}

/// The newest entry that a takeover has kept, as far as its intents tell, and at least `kept`.
pub fn last_adopted(history: &History, checkpoint: &Checkpoint, mut kept: Version) -> Version {
    let saved = checkpoint.transactions.iter().flat_map(|it| &it.intents);
    for (&version, &end) in &history.intents {
        match saved.clone().any(|intent| intent.version == version.0) {
            true => kept = kept.max(version),
            false if version <= kept => kept = kept.max(end.unwrap_or_default()),
            false => {}
        }
    }
    // An intent may turn out to be kept only by a later one.
    let ends =
        history.intents.range(..=kept).filter(|(version, _)| saved.clone().all(|it| it.version != version.0));
    ends.filter_map(|(_, end)| *end).fold(kept, Version::max)
}

impl Oracle {
    fn history(&self, shard: ShardId) -> &History {
        &self.histories[shard.0 as usize]
    }

    fn transaction(&self, stamp: u64) -> (u32, &Transaction) {
        let issued = &self.issued[stamp as usize];
        let Operation::Transaction(transaction) = &issued.write else { panic!("{stamp} is no transaction") };
        (issued.namespace_id, transaction)
    }

    fn latest(&self, id: u32, key: &[u8]) -> Option<&Record> {
        self.history(self.shard_of(id, key)).record(&keys::stored(id, key), LATEST)
    }

    /// The commit that lists an intent, unless it was lost.
    pub(super) fn commit_of(&self, intent: Place) -> Option<(Place, Fate)> {
        let &(home, version) = self.commits.get(&intent)?;
        Some(((home, version), self.history(home).fate(version))).filter(|(_, fate)| *fate != Fate::Lost)
    }

    /// Judges what any entry means for transactions, before it is added to its history.
    pub(super) fn check_transactional(
        &mut self,
        shard: ShardId,
        version: Version,
        stamp: Option<u64>,
        entry: &Entry,
    ) -> Verdict {
        self.check_undecided(shard, entry)?;
        if let Some(attempt) = entry.transaction.as_ref().and_then(|logged| logged.resolves) {
            return self.check_end(shard, version, attempt, entry);
        }
        self.check_unlocked(shard, stamp, entry)?;
        if let Some(intent) = entry.intent() {
            self.histories[shard.0 as usize].intents.insert(version, None);
            return self.check_writes(
                shard,
                intent.attempt.begun_us,
                entry.time,
                &intent.writes,
                &intent.deadlines,
            );
        }
        match stamp.filter(|_| entry.transaction.is_some() && entry.unmet.is_none()) {
            Some(stamp) if self.issued[stamp as usize].logged.is_none() => {
                self.check_commit((shard, version), stamp, entry)
            }
            _ => Ok(()),
        }
    }

    /// A commit that is not safe yet may still take effect, so what it has read in other shards must stay locked and unchanged.
    fn check_undecided(&mut self, shard: ShardId, entry: &Entry) -> Verdict {
        let histories = &self.histories;
        self.undecided.retain(|&((home, commit), _)| histories[home.0 as usize].fate(commit) == Fate::Open);
        for &(_, stamp) in self.undecided.iter().filter(|((home, _), _)| *home != shard) {
            let ended = entry.transaction.as_ref().and_then(|logged| logged.resolves);
            let mut intents = self.history(shard).open_intents(LATEST).map(|intent| intent.attempt);
            ensure!(
                ended.is_none_or(|ended| ended.begun_us != stamp)
                    || intents.any(|it| it.begun_us == stamp && Some(it) != ended),
                "unlocks transaction {stamp} while its commit is in doubt"
            );
            let (id, transaction) = self.transaction(stamp);
            let read = transaction.conditions.iter().map(|it| &it.key).chain(&transaction.reads);
            let mut read = read.map(|key| keys::stored(id, key));
            ensure!(
                !read.any(|key| entry.writes.iter().any(|write| write.key == key)),
                "changes what transaction {stamp} has read, while its commit is in doubt"
            );
        }
        Ok(())
    }

    /// An intent may have committed, so nothing may depend on its keys or change them.
    fn check_unlocked(&self, shard: ShardId, stamp: Option<u64>, entry: &Entry) -> Verdict {
        let mut touched = Vec::from_iter(entry.writes.iter().map(|write| write.key.clone()));
        touched.extend(entry.intent().into_iter().flat_map(Intent::keys).map(|(key, _)| key.clone()));
        if let Some(issued) =
            stamp.map(|stamp| &self.issued[stamp as usize]).filter(|_| entry.unmet.is_none())
        {
            let (conditions, reads) = match &issued.write {
                Operation::Write(it) => (&it.conditions[..], &[][..]),
                Operation::Update(it) => (&it.conditions[..], &[][..]),
                Operation::Transaction(it) => (&it.conditions[..], &it.reads[..]),
                _ => Default::default(),
            };
            let read = conditions.iter().map(|it| &it.key).chain(reads);
            touched.extend(read.map(|key| keys::stored(issued.namespace_id, key)));
        }
        let mut locked = self.history(shard).open_intents(LATEST).flat_map(Intent::keys);
        let passed = locked.find(|(key, is_write)| *is_write && touched.contains(key));
        ensure!(passed.is_none(), "passes an intent on {passed:?}");
        Ok(())
    }

    /// They must be the transaction's changes in this shard.
    fn check_writes(
        &self,
        shard: ShardId,
        stamp: u64,
        time: u64,
        writes: &[Write],
        deadlines: &[u64],
    ) -> Verdict {
        let (id, transaction) = self.transaction(stamp);
        let changes =
            transaction.changes.iter().filter(|it| self.shard_of(id, &it.key) == shard).cloned().collect();
        let due = decisions::update(id, time, changes, |key| self.latest(id, key).cloned());
        let is_right =
            due.is_ok_and(|due| effects(&due.writes, &due.deadlines) == effects(writes, deadlines));
        ensure!(is_right, "has the wrong writes for transaction {stamp}");
        Ok(())
    }

    /// All that it has checked and read, in any shard, must be so now.
    fn check_commit(&mut self, place: Place, stamp: u64, entry: &Entry) -> Verdict {
        self.check_writes(place.0, stamp, entry.time, &entry.writes, &entry.deadlines)?;
        let (id, transaction) = self.transaction(stamp);
        let row = |key: &[u8]| self.latest(id, key).cloned();
        let decided = decisions::check(&transaction.conditions, row)
            .and_then(|()| decisions::update(id, 0, transaction.changes.clone(), row))
            .map_err(|unmet| format!("commits transaction {stamp}, which has {unmet:?}"))?;
        let reads = transaction.reads.iter().map(|key| read_of(self.latest(id, key))).collect();

        let commit = entry.transaction.as_ref().and_then(|logged| logged.commit.as_ref());
        let listed =
            commit.iter().flat_map(|it| &it.intents).map(|it| (ShardId(it.shard), Version(it.version)));
        let listed = Vec::from_iter(listed);
        for shard in
            transaction.changes.iter().map(|it| self.shard_of(id, &it.key)).filter(|&it| it != place.0)
        {
            let history = self.history(shard);
            let is_ready = |it: &Intent| {
                let version = Version(it.version);
                it.attempt.begun_us == stamp
                    && listed.contains(&(shard, version))
                    && history.fate(version) == Fate::Safe
            };
            ensure!(history.open_intents(LATEST).any(is_ready), "commits with no intent in shard {shard}");
        }
        self.trace.count(
            if listed.is_empty() { "transactions on one shard" } else { "transactions across shards" },
            1,
        );
        self.undecided.push((place, stamp));
        self.commits.extend(listed.into_iter().map(|intent| (intent, place)));
        self.issued[stamp as usize].results = TransactResponse { reads, sums: decided.results };
        Ok(())
    }

    fn check_end(&mut self, shard: ShardId, version: Version, attempt: Attempt, entry: &Entry) -> Verdict {
        let open = self.history(shard).open_intents(LATEST).find(|it| it.attempt == attempt);
        let intent = open.ok_or("ends an intent that it does not have")?.clone();
        let commit = self.commit_of((shard, Version(intent.version)));
        let moment = match commit {
            _ if entry.writes.is_empty() => {
                ensure!(commit.is_none(), "drops an intent that has committed");
                let history = self.history(shard);
                let is_twin = history
                    .intents
                    .range(..Version(intent.version))
                    .any(|(&it, _)| history.intent(it).attempt == attempt);
                self.trace.count("twins of prepares released", is_twin.into());
                self.moment
            }
            Some(((home, commit), Fate::Safe)) => self.history(home).moments[&commit],
            _ => return Err("applies an intent that no safe commit lists".to_owned()),
        };
        let is_promised = (&entry.writes, &entry.deadlines) == (&intent.writes, &intent.deadlines);
        ensure!(entry.writes.is_empty() || is_promised, "applies other writes than it has promised");
        let history = &mut self.histories[shard.0 as usize];
        history.intents.insert(Version(intent.version), Some(version));
        history.moments.insert(version, moment);
        lifetimes::note(history, version, &self.issued[attempt.begun_us as usize], entry);
        Ok(())
    }

    /// The intents whose commits are safe, but for those that were applied by `shown`.
    pub(super) fn committed_after(&self, shard: ShardId, shown: Version) -> Vec<Version> {
        let late = self.history(shard).intents.iter().filter(|(_, end)| end.is_none_or(|end| end > shown));
        let is_committed =
            |&intent: &Version| self.commit_of((shard, intent)).is_some_and(|it| it.1 == Fate::Safe);
        late.map(|(intent, _)| *intent).filter(is_committed).collect()
    }

    /// The first version at which a call may have read these stored keys.
    pub(super) fn after_commits(
        &self,
        shard: ShardId,
        horizon: &Horizon,
        is_read: impl Fn(&[u8]) -> bool,
    ) -> Result<Version, String> {
        let (history, mut least) = (self.history(shard), horizon.shown);
        for &intent in &horizon.committed {
            if history.intent(intent).writes.iter().any(|write| is_read(&write.key)) {
                let applied = history.intents[&intent].filter(|&end| history.fate(end) == Fate::Safe);
                let passed = || {
                    format!("I16: a read of shard {shard} passes intent {:#x}, which has committed", intent.0)
                };
                least = least.max(applied.ok_or_else(passed)?);
                self.trace.count("reads behind a commit", 1);
            }
        }
        Ok(least)
    }

    pub fn check_no_intents(&self) -> Verdict {
        let left = self.histories.iter().find_map(|history| history.open_intents(history.safe).next());
        ensure!(left.is_none(), "I16: a lock outlasts the faults: {:?}", left.map(|it| it.attempt));
        Ok(())
    }

    pub(super) fn check_transaction(&mut self, pid: u32, asked: &Transaction, outcome: &Outcome) -> Verdict {
        let stamp = asked.begun_us;
        self.trace.event(format_args!(
            "p{pid} answers transaction {stamp}: {}",
            matches!(outcome, Outcome::Transacted(_))
        ));
        let issued = &self.issued[stamp as usize];
        let home = self.shard_of(issued.namespace_id, validate::transaction(asked).unwrap());
        if !asked.changes.is_empty() {
            let Some(version) = issued.logged.filter(|&it| self.history(home).fate(it) == Fate::Safe) else {
                return Err(format!("I1: p{pid} answers transaction {stamp}, which is not safely synced"));
            };
            let history = &mut self.histories[home.0 as usize];
            let has_committed = history.entries[&version].1.unmet.is_none();
            ensure!(
                has_committed == matches!(outcome, Outcome::Transacted(_)),
                "I5: transaction {stamp} has two outcomes"
            );
            history.shown = history.shown.max(version);
        }
        let mut found = match outcome {
            Outcome::Transacted(found) => found.clone(),
            Outcome::Failure(failure) => return self.check_unmet(home, stamp, failure),
            other => return Err(format!("p{pid} answers a transaction with {other:?}")),
        };
        found.reads.iter_mut().for_each(|read| read.ttl_ms = 0);
        if !asked.changes.is_empty() {
            ensure!(found == issued.results, "I16: transaction {stamp} tells what was not so at its commit");
            return Ok(());
        }
        self.trace.count("read-only transactions checked", 1);
        ensure!(found.reads.len() == asked.reads.len(), "transaction {stamp} has the wrong number of reads");
        let holds = |moment| {
            let at = |key: &Bytes| self.state_at(issued.namespace_id, key, moment);
            asked.reads.iter().zip(&found.reads).all(|(key, read)| at(key).as_ref() == Some(read))
                && asked
                    .conditions
                    .iter()
                    .all(|it| at(&it.key).is_some_and(|read| read.version == it.version.unwrap_or(0)))
        };
        ensure!(
            (issued.moment..=self.moment).any(holds),
            "I16: transaction {stamp} reads what was never so at once"
        );
        Ok(())
    }

    fn check_unmet(&self, home: ShardId, stamp: u64, failure: &Failure) -> Verdict {
        let ((id, asked), index) = (self.transaction(stamp), failure.condition as usize);
        if failure.reason() == Reason::CannotAdd {
            ensure!(
                matches!(asked.changes[index].action, Some(Action::Add(_))),
                "transaction {stamp} blames no add"
            );
            return Ok(());
        }
        let condition = &asked.conditions[index];
        self.trace.count(
            "transactions that failed elsewhere",
            usize::from(self.shard_of(id, &condition.key) != home),
        );
        let was_so = |moment| {
            self.state_at(id, &condition.key, moment).is_some_and(|it| it.version == failure.version)
        };
        let is_due = condition.version.unwrap_or(0) != failure.version
            && (self.issued[stamp as usize].moment..=self.moment).any(was_so);
        ensure!(is_due, "I16: transaction {stamp} fails for a version that its key did not have");
        Ok(())
    }

    /// `None` if nobody can have read it: it had been written by a commit whose apply is not safe yet.
    fn state_at(&self, id: u32, key: &[u8], moment: u64) -> Option<GetResponse> {
        let (shard, key) = (self.shard_of(id, key), keys::stored(id, key));
        let history = self.history(shard);
        let has_happened = |intent: &Intent| {
            let commit =
                self.commit_of((shard, Version(intent.version))).filter(|(_, fate)| *fate == Fate::Safe);
            commit.is_some_and(|((home, version), _)| self.history(home).moments[&version] <= moment)
        };
        let mut writers =
            history.open_intents(history.safe).filter(|it| it.writes.iter().any(|write| write.key == key));
        let changes =
            history.changes_of(&key).filter(|at| *at <= history.safe && history.moments[at] <= moment);
        (!writers.any(has_happened)).then(|| read_of(changes.last().and_then(|at| history.record(&key, at))))
    }
}
