//! The segments of commit logs, which are the only files that are read while they may still grow.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use disco_proto::ids::LogPosition;
use futures::{StreamExt, TryStreamExt, stream};
use xxhash_rust::xxh3::xxh3_64;

use super::files::{Files, Writer};
use super::{CALLS_AT_ONCE, Objects};
use crate::{Blocking, Error, Result, layout, log};

/// Several times what a writer puts in one segment.
const MAX_SEGMENT_BYTES: usize = 256 << 20;

#[derive(Clone)]
pub struct Logs(pub(super) Files);

impl Logs {
    pub fn locate(&self, at: LogPosition) -> PathBuf {
        self.0.system.locate(&layout::segment(at))
    }

    /// The segments of every log, in order, without what is left of trimmed ones.
    pub async fn list(&self) -> Result<Vec<LogPosition>> {
        let all = self.list_with_leftovers().await?;
        if !self.is_bucket() {
            return Ok(all);
        }
        let mut kept = Vec::new();
        for segments in all.chunk_by(|one, next| one.log == next.log) {
            let floor = log::bucket::floor(self, segments).await?;
            kept.extend(segments.iter().filter(|at| at.segment >= floor));
        }
        Ok(kept)
    }

    pub(crate) async fn list_with_leftovers(&self) -> Result<Vec<LogPosition>> {
        let names = self.objects().names(layout::LOGS).await?;
        Ok(names.iter().filter_map(|name| layout::parse_segment(name)).collect())
    }

    /// Changes whenever the segment is written to.
    pub async fn fingerprint(&self, at: LogPosition) -> Result<u64> {
        match self.is_bucket() {
            true => Ok(self.groups(at).await?.len() as u64),
            false => Ok(xxh3_64(&self.read(at).await?)),
        }
    }

    pub(crate) async fn remove_all(&self, segments: Vec<LogPosition>) -> Result<()> {
        if !self.is_bucket() {
            return self.0.remove_all(&Vec::from_iter(segments.into_iter().map(layout::segment))).await;
        }
        // With these gone a segment reads as missing, and not as one that has lost some groups.
        let firsts: Vec<_> =
            segments.iter().flat_map(|&at| [layout::group(at, 0), layout::segment_copy(at)]).collect();
        self.0.remove_all(&firsts).await?;
        let paths = |at| async move {
            Ok(self.groups(at).await?.into_iter().map(move |number| layout::group(at, number)))
        };
        let rest: Result<Vec<_>> =
            stream::iter(segments).map(paths).buffered(CALLS_AT_ONCE).try_collect().await;
        self.0.remove_all(&Vec::from_iter(rest?.into_iter().flatten())).await
    }

    /// Removes what a segment's creation left when it failed, which in a bucket is nothing.
    pub(crate) async fn remove_unfinished(&self, at: LogPosition) -> Result<()> {
        if self.is_bucket() { Ok(()) } else { self.remove_all(vec![at]).await }
    }

    pub(crate) fn is_bucket(&self) -> bool {
        self.0.system.is_bucket()
    }

    pub(crate) fn objects(&self) -> Objects {
        Objects(self.0.clone())
    }

    pub(crate) fn blocking(&self) -> Blocking {
        self.0.disk.blocking
    }
}

/// In a directory.
impl Logs {
    /// Makes a segment durable with `content`. Groups are then written from `start` on.
    pub(crate) async fn create(&self, at: LogPosition, content: Bytes, start: usize) -> Result<Writer> {
        Ok(self.0.create_with(&layout::segment(at), content).await?.into_log(start))
    }

    pub(crate) async fn read(&self, at: LogPosition) -> Result<Bytes> {
        self.read_object(&layout::segment(at)).await
    }

    pub(crate) async fn read_part(&self, at: LogPosition, offset: usize, length: usize) -> Result<Bytes> {
        self.0.read(&layout::segment(at), offset as u64, length).await
    }
}

/// In a bucket.
impl Logs {
    /// Waits for a store that does not answer as it would for a directory that hangs: for ever, and visibly late.
    pub(crate) async fn upload(&self, path: &str, data: Bytes) -> Result<()> {
        let _timer = self.0.disk.time(Duration::ZERO);
        loop {
            match self.0.create_with(path, data.clone()).await {
                Err(Error::Mount { file, source }) if source.kind() == ErrorKind::TimedOut => {
                    tracing::warn!("writes wait for {}: {source}", file.display());
                }
                uploaded => return uploaded.map(drop),
            }
        }
    }

    /// The numbers of a segment's groups, in order.
    pub(crate) async fn groups(&self, at: LogPosition) -> Result<Vec<u32>> {
        let names = self.objects().names(&layout::segment(at)).await?;
        let mut numbers: Vec<u32> = names.iter().filter_map(|name| name.parse().ok()).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub(crate) async fn read_object(&self, path: &str) -> Result<Bytes> {
        self.0.read_whole(path, MAX_SEGMENT_BYTES).await
    }
}
