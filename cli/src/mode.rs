//! The options that choose a namespace's mode and history.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};
use disco_client::NamespaceOptions;
use disco_proto::limits::MAX_SEGMENTS;
use disco_proto::v1;

use crate::duration;

#[derive(Args, Clone, Default)]
pub struct ModeOptions {
    /// How keys are spread, and when a write is acknowledged [default: default]
    #[arg(long, value_enum, ignore_case = true)]
    pub mode: Option<Mode>,
    /// With --mode locality: how many leading bytes of a key choose its shard [default: 8]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub prefix_len: Option<u32>,
    /// With --mode locality, in place of --prefix-len: a key up to and with this text chooses its shard
    #[arg(long, value_name = "TEXT", conflicts_with = "prefix_len", allow_hyphen_values = true)]
    pub delimiter: Option<OsString>,
    /// With --delimiter: which occurrence of it ends that part; 2 gives tenants/17/ of tenants/17/users/1 [default: 1]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=i64::from(MAX_SEGMENTS)))]
    pub segments: Option<u32>,
    /// With --mode write: how many writes a server buffers before it flushes them [default: 1000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub batch_size: Option<u32>,
    /// Store changes this long, so that a watch can go on from a cursor of that age; `namespace set` changes it [default: 0s]
    #[arg(long, value_name = "DURATION", value_parser = duration::history)]
    pub history: Option<Duration>,
}

impl ModeOptions {
    pub fn namespace_options(&self) -> NamespaceOptions {
        let options = NamespaceOptions::new(self.mode.unwrap_or_default().into())
            .prefix_len(self.prefix_len.unwrap_or(0))
            .segments(self.segments.unwrap_or(0))
            .batch_size(self.batch_size.unwrap_or(0))
            .history(self.history.unwrap_or_default());
        self.delimiter.iter().fold(options, |options, delimiter| options.delimiter(delimiter.as_bytes()))
    }
}

#[derive(Clone, Copy, Default, ValueEnum)]
pub enum Mode {
    /// Keys are spread by their hash; a write is acknowledged once it is durable
    #[default]
    Default,
    /// Keys with the same prefix share a shard, for atomic batches and snapshot ranges
    Locality,
    /// A write is acknowledged once it is buffered; a crash can lose the newest unread ones
    Write,
    /// The namespace is an etcd to that store's clients, on the servers' etcd ports; all its keys share a shard
    Etcd,
}

impl From<Mode> for v1::Mode {
    fn from(mode: Mode) -> Self {
        NamespaceOptions::new(mode.into()).request("").mode()
    }
}

impl From<Mode> for disco_client::Mode {
    fn from(mode: Mode) -> Self {
        match mode {
            Mode::Default => Self::Default,
            Mode::Locality => Self::Locality,
            Mode::Write => Self::Write,
            Mode::Etcd => Self::Etcd,
        }
    }
}
