//! The files that a run leaves.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use disco_testbed::cluster::Cluster;
use tempfile::TempDir;

use crate::Error;

/// It only ever makes new files.
#[derive(Clone, Debug)]
pub struct Output {
    pub dir: PathBuf,
}

impl Output {
    /// Makes `dir` if it is missing, or with `None` a new temporary directory that is kept.
    pub(super) fn claim(dir: Option<&Path>) -> Result<Self, Error> {
        let made = match dir {
            Some(dir) => fs::create_dir_all(dir).map(|()| dir.to_owned()),
            None => TempDir::with_prefix("disco-chaos-").map(TempDir::keep),
        };
        let unusable = |error| {
            let dir = dir.map_or_else(std::env::temp_dir, Path::to_owned);
            Error::Refused(format!("cannot write in {dir:?}: {error}; give --out another directory"))
        };
        let output = Self { dir: made.map_err(unusable)? };
        let files = [output.trace(), output.etcd_trace(), output.page(), output.logs()];
        if let Some(taken) = files.iter().find(|file| file.symlink_metadata().is_ok()) {
            return Err(Error::Refused(format!(
                "{taken:?} exists; remove it, or give --out another directory"
            )));
        }
        fs::create_dir(output.logs()).map_err(unusable)?;
        Ok(output)
    }

    /// Takes back the claim of a run that left nothing.
    pub(super) fn give_up(&self, is_temporary: bool) {
        if fs::remove_dir(self.logs()).is_ok() && is_temporary {
            fs::remove_dir(&self.dir).ok();
        }
    }

    pub fn trace(&self) -> PathBuf {
        self.dir.join("trace.jsonl")
    }

    pub fn etcd_trace(&self) -> PathBuf {
        self.dir.join("etcd.jsonl")
    }

    pub fn page(&self) -> PathBuf {
        self.dir.join("report.html")
    }

    pub fn logs(&self) -> PathBuf {
        self.dir.join("logs")
    }

    /// Returns a problem for each server that has panicked, or logged the bucket's secret key.
    pub(super) fn save_logs(&self, cluster: &Cluster) -> io::Result<Vec<String>> {
        let mut problems = Vec::new();
        for server in 0..cluster.endpoints().len() {
            let log = cluster.log(server);
            File::create_new(self.logs().join(format!("server-{server}.log")))?.write_all(log.as_bytes())?;
            // The place of a panic is on one line, and its cause on the next.
            let panic: Vec<_> =
                log.lines().skip_while(|line| !line.contains("panicked at")).take(2).collect();
            problems.extend((!panic.is_empty()).then(|| format!("server {server}: {}", panic.join(" "))));
            if cluster.bucket().is_some_and(|bucket| log.contains(bucket.secret())) {
                problems.push(format!("server {server} has logged the bucket's secret key"));
            }
        }
        Ok(problems)
    }
}
