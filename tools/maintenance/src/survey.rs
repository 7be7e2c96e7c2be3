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

/// How far an unusable checkpoint reached.
#[derive(Clone, Copy)]
enum Extent {
    UpTo(u64),
    /// Unknown, and its file has no bytes.
    Empty,
    Unknown,
}

impl Extent {
    async fn of(mount: &Objects, shard: ShardId, id: FileId, state: &State) -> Self {
        if let Some((_, checkpoint)) = &state.checkpoint {
            return Self::UpTo(checkpoint.applied);
        }
        if let Ok(mark) = IdleMark::read(mount, shard, id).await {
            return Self::UpTo(mark.applied);
        }
        let size = mount.size(&layout::shard_file(shard, id, FileKind::Checkpoint)).await;
        if matches!(size, Ok(0)) { Self::Empty } else { Self::Unknown }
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
    let mut passed_over: Vec<(State, Extent)> = Vec::new();
    while let Some(id) = candidates.pop() {
        let has_served = Some(id.epoch) == served;
        let state = State::at(mount, cluster_id, shard, id).await;
        let (is_whole, position) = (state.faults.is_empty(), state.checkpoint_position());
        let state = state.with_log(logs, shard, position.filter(|_| has_served), Start::OrLater);
        if is_whole {
            let is_complete =
                state.faults.is_empty() && passed_over.iter().all(|&(_, newer)| covers(logs, &state, newer));
            return passed_over
                .into_iter()
                .next()
                .filter(|_| !is_complete)
                .map_or(state, |(newest, _)| newest);
        }
        if state.faults.iter().any(|fault| fault.kind == ProblemKind::Unreadable) {
            return state;
        }
        if has_served {
            let extent = Extent::of(mount, shard, id, &state).await;
            passed_over.push((state, extent));
        }
    }
    let Some(Epoch(epoch)) = served else { return State::default() };
    passed_over.into_iter().next().map(|(state, _)| state).unwrap_or_else(|| {
        let fault =
            Problem::new(ProblemKind::Damaged, folder, format!("it has no checkpoint of epoch {epoch}"));
        State { faults: vec![fault], ..State::default() }
    })
}

/// Whether `older` provably has all that a newer checkpoint had, though the log may have been trimmed for that one.
fn covers(logs: &LogIndex, older: &State, newer: Extent) -> bool {
    // Only a checkpoint of format 2 has a timeline.
    let lacks_marks = older.checkpoint.as_ref().is_some_and(|(_, checkpoint)| checkpoint.timeline.is_none());
    match newer {
        Extent::UpTo(applied) => older.last.0 >= applied,
        // Its server may be one that writes no idle marks, and an empty file is far likelier torn than damaged.
        Extent::Empty if lacks_marks => true,
        Extent::Empty | Extent::Unknown => {
            older.logged() > 0 || older.checkpoint_position().is_none_or(|at| logs.has(at))
        }
    }
}
