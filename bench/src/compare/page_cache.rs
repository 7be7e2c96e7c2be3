//! Keeps a cluster's local tables out of the page cache, and leaves the rest of the machine's alone.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use disco_testbed::cluster::Cluster;
use rustix::fs::{Advice, fadvise};
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use super::Result;

/// Reads bring pages back, so they are dropped again and again.
pub const PERIOD: Duration = Duration::from_millis(100);

pub async fn without<T>(cluster: &Cluster, work: impl Future<Output = Result<T>>) -> Result<T> {
    let folders: Vec<_> = cluster.running().into_iter().map(|server| cluster.local_dir(server)).collect();
    // The kernel drops only clean pages.
    visit_all(&folders, |file| file.sync_data().and_then(|()| drop_pages(file))).await?;
    let again = async {
        loop {
            sleep(PERIOD).await;
            visit_all(&folders, drop_pages).await?;
        }
    };
    tokio::select! {
        outcome = work => outcome,
        failed = again => failed,
    }
}

fn drop_pages(file: &File) -> io::Result<()> {
    Ok(fadvise(file, 0, None, Advice::DontNeed)?)
}

async fn visit_all(folders: &[PathBuf], action: fn(&File) -> io::Result<()>) -> Result<()> {
    let folders = folders.to_vec();
    Ok(spawn_blocking(move || folders.iter().try_for_each(|folder| visit(folder, action))).await??)
}

/// Passes over links, which lead to the mount, and over what a compaction removes meanwhile.
fn visit(folder: &Path, action: fn(&File) -> io::Result<()>) -> io::Result<()> {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let visited = entry.file_type().and_then(|kind| match kind {
            _ if kind.is_dir() => visit(&entry.path(), action),
            _ if kind.is_file() => action(&File::open(entry.path())?),
            _ => Ok(()),
        });
        visited.or_else(|error| if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) })?;
    }
    Ok(())
}
