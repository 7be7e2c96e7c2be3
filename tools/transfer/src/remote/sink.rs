//! Takes the keys that are read from a store, and counts them.

use std::time::Duration;

use disco_proto::validate;

use crate::Error;
use crate::import::Record;
use crate::import::queue::Sender;

#[derive(Clone, Debug, Default)]
pub struct Copied {
    pub keys: u64,
    /// Keys that got a lifetime.
    pub expiring: u64,
    /// Only a namespace in mode etcd has any.
    pub leases: Option<u64>,
    /// The one at which etcd was read.
    pub revision: Option<i64>,
    pub left_out: LeftOut,
    /// Those of Redis that have keys too.
    pub other_databases: Vec<u32>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct LeftOut {
    pub not_strings: u64,
    /// The key or the value.
    pub too_long: u64,
    pub empty_key: u64,
    /// Expired or deleted between being listed and being read.
    pub gone: u64,
}

pub struct Sink<'a> {
    /// `None` in a dry run.
    queue: Option<Sender>,
    drop_ttl: bool,
    progress: &'a dyn Fn(u64),
    pub copied: Copied,
}

impl<'a> Sink<'a> {
    pub fn new(queue: Option<Sender>, drop_ttl: bool, progress: &'a dyn Fn(u64)) -> Self {
        Self { queue, drop_ttl, progress, copied: Copied::default() }
    }

    pub async fn push(&mut self, key: &[u8], value: &[u8], ttl: Option<Duration>) -> Result<(), Error> {
        // A key with more time left than DISCO can count stays, since none may expire early (I14).
        let ttl = ttl.filter(|ttl| !self.drop_ttl && validate::ttl(ttl.as_millis() as u64).is_ok());
        if let Some(queue) = &self.queue {
            queue.send(Record::new(self.copied.keys, key, value, ttl)).await?;
        }
        self.copied.keys += 1;
        self.copied.expiring += u64::from(ttl.is_some());
        (self.progress)(self.copied.keys);
        Ok(())
    }

    /// Closes the queue.
    pub fn finish(self) -> Copied {
        self.copied
    }
}
