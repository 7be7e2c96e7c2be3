//! An incarnation's own member record: creating, renewing and removing it.

use std::sync::Arc;

use disco_proto::ids::IncarnationId;
use disco_proto::timing::{CONFLICT_PAUSE, RETRY, Timing};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use crate::Lease;
use crate::backend::{Coordinator, Error, Op, Revision};
use crate::records::{self, Ledger, Member, MemberState, Namespaces, Record, Singleton};

pub struct Membership {
    pub coordinator: Arc<dyn Coordinator>,
    pub id: IncarnationId,
    pub lease: Arc<Lease>,
    record: Mutex<Member>,
    changed: Notify,
}

impl Membership {
    pub fn new(coordinator: Arc<dyn Coordinator>, id: IncarnationId, lease: Lease, record: Member) -> Self {
        Self { coordinator, id, lease: Arc::new(lease), record: Mutex::new(record), changed: Notify::new() }
    }

    /// Creates the record. Call it once: after an error the id is spent, since the record may appear later.
    ///
    /// It fails unless the namespaces are still at the revision `seen`: a change of them waits only for members.
    pub async fn join(&self, seen: Revision) -> Result<(), Error> {
        let (sent, record) = (self.lease.now(), self.record.lock().encode());
        let is_current = Op::Check(Namespaces::key(), seen);
        self.coordinator.commit(vec![is_current, Op::Create(Member::key(self.id), record)]).await?;
        self.lease.renew(sent);
        Ok(())
    }

    /// Commits `ops` unless this incarnation has been evicted.
    pub async fn commit(&self, ops: impl IntoIterator<Item = Op>) -> Result<(), Error> {
        self.coordinator.commit([Op::Exists(Member::key(self.id))].into_iter().chain(ops).collect()).await
    }

    /// As last asked for. The coordinator may not have it yet.
    pub fn state(&self) -> MemberState {
        self.record.lock().state
    }

    /// Changes the record with a renewal that is sent at once.
    pub fn update(&self, change: impl FnOnce(&mut Member)) {
        let mut record = self.record.lock();
        let before = record.clone();
        change(&mut record);
        if *record != before {
            self.changed.notify_one();
        }
    }

    /// Renews the lease, and returns when it has been revoked.
    pub async fn renew_until_revoked(&self) {
        let (key, period) = (Member::key(self.id), Timing { lease: self.lease.length() }.renewal());
        let (mut revision, mut due) = (Revision::FIRST, Instant::now() + period);
        loop {
            let _ = timeout_at(due, self.changed.notified()).await;
            due = Instant::now() + period;
            let (sent, record) = (self.lease.now(), self.record.lock().encode());
            let renewal = self.coordinator.commit(vec![Op::Set(key.clone(), revision, record)]);
            match timeout(self.lease.length(), renewal).await {
                Ok(Ok(())) => {
                    revision = revision.next();
                    self.lease.renew(sent);
                    continue;
                }
                // Either an evictor wrote the record, or a renewal of ours did whose answer was lost.
                Ok(Err(Error::Conflict)) => match records::read::<Member>(&*self.coordinator, &key).await {
                    Ok(Some(found)) if found.record.state != MemberState::Revoked => {
                        revision = found.revision
                    }
                    Ok(_) => return self.lease.end(),
                    Err(error) => tracing::debug!("cannot read our member record: {error}"),
                },
                Ok(Err(error)) => tracing::debug!("cannot renew the lease: {error}"),
                Err(_) => tracing::debug!("a renewal of the lease got no answer"),
            }
            due = Instant::now() + RETRY;
        }
    }

    /// Ends the lease and then removes the record, so that successors need not wait.
    pub async fn leave(&self) {
        self.lease.end();
        let key = Member::key(self.id);
        loop {
            let removed = match self.coordinator.read(&key).await {
                Ok(Some(stored)) => {
                    self.coordinator.commit(vec![Op::Delete(key.clone(), stored.revision)]).await
                }
                other => other.map(drop),
            };
            if removed.is_ok() {
                return;
            }
            sleep(RETRY).await;
        }
    }
}

/// Deletes a member's record without waiting for its lease. The caller must have proof that it is dead (I18).
///
/// Tries until the record is gone, and returns whether this call deleted it.
pub async fn evict_dead(coordinator: &dyn Coordinator, id: IncarnationId) -> bool {
    let (key, ledger_key) = (Member::key(id), Ledger::key());
    loop {
        let attempt = async {
            let member = records::read::<Member>(coordinator, &key);
            let found = futures::try_join!(member, records::read::<Ledger>(coordinator, &ledger_key))?;
            let (Some(member), Some(mut ledger)) = found else { return Ok(false) };
            ledger.record.count_eviction(&member.record.address);
            let ops = vec![Op::Delete(key.clone(), member.revision), ledger.record.set(ledger.revision)];
            coordinator.commit(ops).await.map(|()| true)
        };
        match attempt.await {
            Ok(has_deleted) => return has_deleted,
            Err(Error::Conflict) => sleep(CONFLICT_PAUSE).await,
            Err(_) => sleep(RETRY).await,
        }
    }
}
