//! The shared storage of a scratch cluster: a directory, or a bucket on an S3 server of its own.

use std::ffi::OsString;
use std::io;
use std::path::PathBuf;

use super::Cluster;
use crate::s3;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Store {
    /// A local directory.
    #[default]
    Mount,
    /// Needs `minio` or `s3s-fs` on `PATH`.
    Bucket,
}

impl Cluster {
    /// The cluster's keys in its bucket start with this and a slash.
    pub const PREFIX: &str = "shared";

    /// What `--shared` takes, on either kind of store. A command also needs [`store_env`](Self::store_env).
    pub fn shared(&self) -> OsString {
        self.bucket
            .as_ref()
            .map_or_else(|| self.shared_dir().into(), |bucket| bucket.url(Self::PREFIX).into())
    }

    /// The variables that lead to the bucket, past every proxy. A mount needs none.
    pub fn store_env(&self) -> Vec<(String, String)> {
        self.bucket.iter().flat_map(s3::Server::env).collect()
    }

    /// Of a cluster on a mount.
    pub fn shared_dir(&self) -> PathBuf {
        assert!(self.bucket.is_none(), "a cluster on a bucket has no shared directory");
        self.dir().join("shared")
    }

    /// `None` on a mount.
    pub fn bucket(&self) -> Option<&s3::Server> {
        self.bucket.as_ref()
    }

    /// The proxy through which one server reaches the bucket. Its faults and counts outlast the server's restarts.
    pub fn bucket_link(&self, server: usize) -> &s3::Proxy {
        self.servers[server].bucket_link.as_ref().expect("only a cluster on a bucket has such links")
    }

    /// Those of every server, up or down. A mount has none.
    pub fn bucket_links(&self) -> impl Iterator<Item = &s3::Proxy> {
        self.servers.iter().flat_map(|server| &server.bucket_link)
    }

    pub(super) fn new_bucket_link(&self) -> io::Result<Option<s3::Proxy>> {
        let link = self.bucket.as_ref().map(s3::Server::proxy).transpose()?;
        Ok(link.inspect(|link| link.set_latency(self.plan.bucket_latency)))
    }
}
