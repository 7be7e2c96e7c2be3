//! Turns a checkpoint back into a directory that any LevelDB opens.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use disco_proto::ids::ShardId;

use super::LeveldbEngines;
use super::tables::SUMMARIES;
use crate::checkpoint::Checkpoint;
use crate::engine::Engines;
use crate::error::AtLocal;
use crate::identity::Marker;
use crate::layout::{self, FileKind};
use crate::leveldb_format::{CURRENT, manifest};
use crate::mount::Mount;
use crate::table::SharedReader;
use crate::{Budget, Error, MIN_BUDGET, Result, log};

/// Copies the newest checkpoint of `shard` on the mount at `shared` into `destination`, which must be empty or
/// missing, and returns the checkpoint's file. It verifies every table, and only reads from the mount.
///
/// After a clean stop of the cluster that is all of the shard. Otherwise the latest writes are only in a log, and
/// an owner may delete a table meanwhile, which is an error. LevelDB refuses a copy that was not finished.
pub async fn copy_checkpoint(shared: &Path, shard: ShardId, destination: &Path) -> Result<PathBuf> {
    let objects = Mount::open(shared)?.objects;
    let none = || Error::Refused(format!("{} has no checkpoint of shard {shard}", shared.display()));
    let cluster_id = Marker::read(&objects).await?.ok_or_else(none)?.cluster_id;
    let checkpoints =
        objects.shard_files(shard).await?.into_iter().filter(|(_, kind)| *kind == FileKind::Checkpoint);
    let newest = checkpoints.map(|(id, _)| id).max().ok_or_else(none)?;
    let checkpoint = Checkpoint::read(&objects, &cluster_id, shard, newest).await?;
    let file = objects.locate(&layout::shard_file(shard, newest, FileKind::Checkpoint));
    if checkpoint.engine_format != super::FORMAT {
        let (file, found) = (file.display(), &checkpoint.engine_format);
        return Err(Error::Refused(format!("{file} holds {found:?} tables, which are not LevelDB's")));
    }
    let write = |name: &str, content: &[u8]| {
        let mut created = File::create_new(destination.join(name)).at(destination)?;
        created.write_all(content).and_then(|()| created.sync_all()).at(&destination.join(name))
    };
    let write_small = |name: &str| match checkpoint.small_files.iter().find(|small| small.path == name) {
        Some(small) => write(name, &small.content),
        None => Err(Error::damaged(file.clone(), format!("it lacks {name}"))),
    };
    fs::create_dir_all(destination).at(destination)?;
    if fs::read_dir(destination).at(destination)?.next().is_some() {
        return Err(Error::Refused(format!("{} is not empty; name a new directory", destination.display())));
    }
    // First, so that it names a missing manifest until the copy is whole.
    write_small(CURRENT)?;
    for table in &checkpoint.tables {
        let (mut reader, mut content) = (SharedReader::open(&objects, shard, table).await?, Vec::new());
        while let Some(piece) = reader.next().await? {
            content.extend_from_slice(&piece);
        }
        write(&table.path, &content)?;
    }
    write_small(manifest::NAME)?;
    if !checkpoint.unflushed.is_empty() {
        let added = write_small(SUMMARIES).and_then(|()| add_table(destination, &checkpoint.unflushed));
        added.inspect_err(|_| drop(fs::remove_file(destination.join(manifest::NAME))))?;
    }
    File::open(destination).and_then(|folder| folder.sync_all()).at(destination).map(|()| file)
}

fn add_table(directory: &Path, writes: &[log::Write]) -> Result<()> {
    let engine = LeveldbEngines::new(&Budget::new(MIN_BUDGET)).open(directory)?;
    engine.apply(writes)?;
    engine.seal();
    engine.flush()?;
    File::open(directory.join(manifest::NAME)).and_then(|file| file.sync_all()).at(directory)
}
