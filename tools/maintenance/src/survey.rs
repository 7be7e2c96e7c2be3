//! Finds a shard's state from the mount alone.
//!
//! 1. An epoch is granted only when the last owner's lease is over, and its takeover starts from the last published
//!    state. So the newest checkpoint of the highest epoch, with its log, has every acknowledged write.
//! 2. That holds whether or not the checkpoint was published. A deposed owner's late files are of a lower epoch than
//!    any that has served since, so they are never chosen over it.
//! 3. An owner marks its epoch before it serves. A higher epoch than the marked one has no entries and may be passed
//!    over; a lower one is never an answer (I9).

use disco_coordinator::records;
use disco_proto::ids::{Epoch, FileId, LogPosition, ShardId, Version};
use disco_storage::checkpoint::{Checkpoint, IdleMark};
use disco_storage::layout::{self, FileKind};
use disco_storage::mount::Objects;
use disco_storage::table;

use crate::logs::Start;
use crate::{LogIndex, Problem, ProblemKind, tables};

/// What a shard consists of. It can be served only if it has no faults.
#[derive(Clone, Debug, Default)]
pub struct State {
    /// `None` if it has never been served.
    pub checkpoint: Option<(FileId, Checkpoint)>,
    pub log: Option<LogPosition>,
    /// The last version that it holds.
    pub last: Version,
    pub faults: Vec<Problem>,
}

impl State {
    /// Reads a checkpoint, and checks that its tables are there. Their content is not read.
    pub(crate) async fn at(mount: &Objects, cluster_id: &str, shard: ShardId, id: FileId) -> Self {
        let checkpoint = match Checkpoint::read(mount, cluster_id, shard, id).await {
            Ok(checkpoint) => checkpoint,
            Err(error) => {
                let file = mount.locate(&layout::shard_file(shard, id, FileKind::Checkpoint));
                return Self { faults: vec![Problem::of(error, file)], ..Self::default() };
            }
        };
        let mut faults = Vec::new();
        for table in &checkpoint.tables {
            if let Err(error) = table::locate(mount, shard, table).await {
                faults.push(tables::problem(error, mount, shard, table));
            }
        }
        Self { last: Version(checkpoint.applied), checkpoint: Some((id, checkpoint)), log: None, faults }
    }

    /// The state that a takeover would build from `record`.
    pub async fn named_by(
        logs: &LogIndex,
        cluster_id: &str,
        shard: ShardId,
        record: &records::Shard,
    ) -> Self {
        let Some(id) = record.checkpoint else { return Self::default() };
        let state = Self::at(&logs.mount.objects, cluster_id, shard, id).await;
        state.with_log(logs, shard, record.log, Start::Exact)
    }

    fn with_log(mut self, logs: &LogIndex, shard: ShardId, from: Option<LogPosition>, start: Start) -> Self {
        if let Some(from) = from.filter(|_| self.checkpoint.is_some()) {
            let tail = logs.follow(shard, self.last, from, start);
            (self.log, self.last) = (Some(tail.start), tail.last);
            self.faults.extend(tail.faults);
        }
        self
    }

    /// How many entries follow the checkpoint.
    pub fn logged(&self) -> u64 {
        self.checkpoint.as_ref().map_or(0, |(_, checkpoint)| self.last.0 - checkpoint.applied)
    }

    fn checkpoint_position(&self) -> Option<LogPosition> {
        self.checkpoint.as_ref()?.1.log.map(Into::into)
    }
}

pub async fn survey(logs: &LogIndex, cluster_id: &str, shard: ShardId) -> State {
    let mount = &logs.mount.objects;
    let folder = mount.locate(&layout::shard_folder(shard));
    let files = match mount.shard_files(shard).await {
        Ok(files) => files,
        Err(error) => return State { faults: vec![Problem::of(error, folder)], ..State::default() },
    };
    let of_kind = |wanted| files.iter().filter(move |(_, kind)| *kind == wanted).map(|(id, _)| *id);
    let served: Option<Epoch> =
        of_kind(FileKind::Served).map(|id| id.epoch).max().max(logs.last_epoch(shard));
    let mut candidates: Vec<_> =
        of_kind(FileKind::Checkpoint).filter(|id| Some(id.epoch) >= served).collect();
    candidates.sort();

    // Unusable checkpoints of the served epoch, newest first. A crash may have torn them, or they may be damaged.
    let mut passed_over: Vec<State> = Vec::new();
    // The last version of each, where that is known.
    let mut promised: Vec<Option<u64>> = Vec::new();
    while let Some(id) = candidates.pop() {
        let has_served = Some(id.epoch) == served;
        let state = State::at(mount, cluster_id, shard, id).await;
        let (is_whole, position) = (state.faults.is_empty(), state.checkpoint_position());
        let state = state.with_log(logs, shard, position.filter(|_| has_served), Start::OrLater);
        if is_whole {
            let is_complete =
                state.faults.is_empty() && promised.iter().all(|&newer| covers(logs, &state, newer));
            return if is_complete { state } else { passed_over.into_iter().next().unwrap_or(state) };
        }
        if state.faults.iter().any(|fault| fault.kind == ProblemKind::Unreadable) {
            return state;
        }
        let path = layout::shard_file(shard, id, FileKind::Checkpoint);
        // An empty one is certainly torn.
        if has_served && !matches!(mount.size(&path).await, Ok(0)) {
            let applied = match &state.checkpoint {
                Some((_, checkpoint)) => Some(checkpoint.applied),
                None => IdleMark::read(mount, shard, id).await.ok().map(|mark| mark.applied),
            };
            passed_over.push(state);
            promised.push(applied);
        }
    }
    let Some(Epoch(epoch)) = served else { return State::default() };
    passed_over.into_iter().next().unwrap_or_else(|| {
        let fault =
            Problem::new(ProblemKind::Damaged, folder, format!("it has no checkpoint of epoch {epoch}"));
        State { faults: vec![fault], ..State::default() }
    })
}

/// Whether `older` provably has all that a newer checkpoint had, though the log may have been trimmed for that one.
fn covers(logs: &LogIndex, older: &State, newer: Option<u64>) -> bool {
    match newer {
        Some(applied) => older.last.0 >= applied,
        None => older.logged() > 0 || older.checkpoint_position().is_none_or(|at| logs.has(at)),
    }
}
