//! A checkpoint must hold what is unfinished of transactions, and a backup all of each transaction or none (I16).

use disco_coordinator::records::Shard;
use disco_proto::ids::{FileId, ShardId, Version};
use disco_storage::checkpoint::Checkpoint;
use disco_storage::transactions::Unfinished;

use super::history::Fate;
use super::transactions::Place;
use super::{Oracle, Verdict};

/// What a checkpoint holds of its shard.
#[derive(Default)]
pub struct Cut {
    applied: Version,
    /// The intents that its commits list.
    listed: Vec<Place>,
}

impl Oracle {
    pub(super) fn check_unfinished(
        &mut self,
        id: ShardId,
        record: &Shard,
        checkpoint: &Checkpoint,
    ) -> Verdict {
        let Unfinished { intents, commits } = checkpoint.transactions.clone().unwrap_or_default();
        let applied = Version(checkpoint.applied);
        let due = Vec::from_iter(self.histories[id.0 as usize].open_intents(applied));
        let is_whole = due.len() == intents.len() && due.into_iter().all(|intent| intents.contains(intent));
        ensure!(is_whole, "I16: a checkpoint of shard {id} has the wrong intents");

        let listed =
            commits.iter().flat_map(|it| &it.intents).map(|it| (ShardId(it.shard), Version(it.version)));
        let listed = Vec::from_iter(listed);
        for (&intent, _) in self.commits.iter().filter(|(_, commit)| commit.0 == id && commit.1 <= applied) {
            let safe = self.histories[intent.0.0 as usize].safe;
            ensure!(
                listed.contains(&intent) || self.is_applied(intent, safe) || self.commit_of(intent).is_none(),
                "I16: shard {id} forgets a commit that shard {} has not applied",
                intent.0
            );
        }
        self.cuts.extend(record.checkpoint.map(|file| ((id, file), Cut { applied, listed })));
        Ok(())
    }

    fn is_applied(&self, (shard, intent): Place, by: Version) -> bool {
        self.histories[shard.0 as usize].intents[&intent].is_some_and(|end| end <= by)
    }

    pub fn check_backup(&self, checkpoints: &[Option<FileId>]) -> Verdict {
        self.trace.count("backups checked", 1);
        let empty = Cut::default();
        let cut =
            |shard: ShardId| checkpoints[shard.0 as usize].map_or(&empty, |file| &self.cuts[&(shard, file)]);
        for &intent in self.commits.keys() {
            let Some(((home, commit), Fate::Safe)) = self.commit_of(intent) else { continue };
            let (of_home, applied) = (cut(home), cut(intent.0).applied);
            let is_finished_later = of_home.listed.contains(&intent) && intent.1 <= applied;
            let is_applied = self.is_applied(intent, applied);
            self.trace
                .count("backups with a commit to finish", usize::from(is_finished_later && !is_applied));
            ensure!(
                (commit <= of_home.applied) == (is_applied || is_finished_later),
                "I16: a backup has a part of the transaction that shard {home} has committed as {:#x}",
                commit.0
            );
        }
        Ok(())
    }
}
