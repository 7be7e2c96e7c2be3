//! Switches a shard's histories on and off as the namespaces' settings say, and trims them by age.

use std::collections::BTreeMap;

use disco_coordinator::records::Namespaces;
use disco_proto::ids::Version;
use disco_proto::timing::TRIM;
use disco_storage::history::{History, Phase};
use disco_storage::keys;
use tokio::time::timeout;

use super::Sweeper;
use super::turn::Turn;
use crate::env::Point;
use crate::shard::host::Refusal;
use crate::shard::machine::Action;

/// A batch of rows is read whole, with its values.
const READ_BYTES: usize = 4 << 20;

/// How far one history has been trimmed by this owner.
#[derive(Clone, Copy, Default)]
struct Trimmed {
    through: Version,
    /// No row that is left is older.
    oldest_time: u64,
}

impl Sweeper {
    pub(super) async fn keep_histories(&self) {
        let (mut trimmed, mut generation) = (BTreeMap::new(), None);
        loop {
            let (changed, view) = (self.owner.namespaces_changed.notified(), self.owner.view().get());
            let namespaces = &view.namespaces.record;
            let round = async {
                if generation != Some(namespaces.generation) {
                    self.switch(namespaces).await?;
                    generation = Some(namespaces.generation);
                }
                self.trim_due(namespaces, &mut trimmed).await
            };
            match round.await {
                Err(refusal) => self.back_off(refusal).await,
                Ok(Round::Behind) => {}
                Ok(Round::Done) => drop(timeout(TRIM, changed).await),
                Ok(Round::Nothing) => changed.await,
            }
        }
    }

    fn histories(&self) -> Vec<History> {
        self.shard.with_machine(|machine| machine.histories().values().copied().collect())
    }

    async fn switch(&self, namespaces: &Namespaces) -> Result<(), Refusal> {
        // An earlier attempt may have left a switch pending.
        self.sync().await;
        let is_on = |id| self.shard.with_machine(|machine| machine.history_after(id).is_some());
        let wanted = namespaces.list.iter().filter(|it| it.history_ms > 0 && !is_on(it.id));
        let mut switches: Vec<_> = wanted.map(|namespace| (namespace.id, Phase::On)).collect();
        let on = self.histories().into_iter().filter(|it| it.phase() == Phase::On).map(|it| it.namespace_id);
        switches.extend(on.filter(|&id| namespaces.history_ms(id) == Some(0)).map(|id| (id, Phase::Off)));
        for (namespace_id, phase) in switches {
            self.write(Action::Trim(
                Vec::new(),
                History { namespace_id, phase: phase.into(), whole_after: 0 },
            ))?;
        }
        self.sync().await;
        Ok(())
    }

    async fn trim_due(
        &self,
        namespaces: &Namespaces,
        trimmed: &mut BTreeMap<u32, Trimmed>,
    ) -> Result<Round, Refusal> {
        let histories = self.histories();
        trimmed.retain(|id, _| histories.iter().any(|history| history.namespace_id == *id));
        let mut round = if histories.is_empty() { Round::Nothing } else { Round::Done };
        for history in histories {
            // This server may not have heard of the namespace yet.
            let Some(kept_ms) = namespaces.history_ms(history.namespace_id) else { continue };
            let trimmed = trimmed.entry(history.namespace_id).or_default();
            if (kept_ms == 0 || trimmed.oldest_time + kept_ms < self.shard.clock.now())
                && self.trim(history, kept_ms, trimmed).await?
            {
                round = Round::Behind;
            }
        }
        Ok(round)
    }

    /// Deletes one batch of the oldest rows. Returns whether more are due.
    async fn trim(&self, mut history: History, kept_ms: u64, trimmed: &mut Trimmed) -> Result<bool, Refusal> {
        let (id, from, most) = (history.namespace_id, trimmed.through, self.batch_rows());
        let is_off = history.phase() == Phase::Off;
        let turn = Turn::take(&self.owner.trims).await;
        let scan = self.scan(move |view, snapshot| {
            let (mut versions, mut bytes, now) = (Vec::new(), 0, snapshot.moment.time);
            for row in view.history(id, from) {
                let (version, changes) = row?;
                let is_due = is_off || changes.time + kept_ms < now;
                if !is_due || versions.len() == most || bytes >= READ_BYTES {
                    return Ok((versions, changes.time, is_due));
                }
                bytes += changes.writes.iter().map(|write| write.size()).sum::<usize>();
                versions.push(version);
            }
            Ok((versions, now, false))
        });
        let (versions, oldest_time, has_more) = scan.await?;
        let through = versions.last().copied().unwrap_or(from);
        if is_off && !has_more {
            history.set_phase(Phase::Gone);
        } else if versions.is_empty() {
            trimmed.oldest_time = oldest_time;
            return Ok(false);
        }
        let rows = versions.into_iter().map(|version| keys::history(id, version)).collect();
        self.write(Action::Trim(rows, History { whole_after: through.0, ..history }))?;
        self.owner.host.hook.reach(Point::TrimQueued);
        *trimmed = Trimmed { through, oldest_time };
        // It waits for the log only at the end, so that it keeps up with writers who have many calls in flight.
        if has_more {
            self.rest(turn.began, oldest_time + kept_ms).await;
        } else {
            drop(turn);
            self.sync().await;
        }
        Ok(has_more)
    }
}

enum Round {
    /// The shard has no history.
    Nothing,
    Done,
    Behind,
}
