//! The real engine, on a local disk that sometimes fails a call.

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use disco_server::LocalWrapper;
use disco_storage::engine::{Engine, EngineSnapshot, Engines, Image};
use disco_storage::log::Write;
use disco_storage::mount::Space;
use disco_storage::{Error, Result};

use super::{Process, Trouble};

pub struct Failing<T> {
    pub process: Arc<Process>,
    pub real: T,
}

impl<T> Failing<T> {
    fn around<U>(&self, real: U) -> Failing<U> {
        Failing { process: self.process.clone(), real }
    }

    fn real(&self) -> Result<&T> {
        let Process { world, server, pid, .. } = &*self.process;
        if world.weather.has(*server, Trouble::LocalFailing) && world.one_in(4) {
            world.trace.event(format_args!("the local disk of p{pid} fails a call"));
            return Err(Error::Local { file: "local".into(), problem: "input/output error".to_owned() });
        }
        Ok(&self.real)
    }
}

impl LocalWrapper for Failing<()> {
    fn engines(&self, real: Arc<dyn Engines>) -> Arc<dyn Engines> {
        Arc::new(self.around(real))
    }

    fn space(&self, _: Space) -> Space {
        Space { free: 1 << 40, total: 1 << 40, ..Space::default() }
    }

    fn lock_name(&self, _: Option<String>) -> Option<String> {
        Some(self.process.lock.clone())
    }
}

impl Engines for Failing<Arc<dyn Engines>> {
    fn format(&self) -> &'static str {
        self.real.format()
    }

    fn open(&self, directory: &Path) -> Result<Box<dyn Engine>> {
        Ok(Box::new(self.around(self.real()?.open(directory)?)))
    }
}

impl Engine for Failing<Box<dyn Engine>> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        // No run may depend on what a cache holds, so the server is never given this answer.
        let (cached, found) = (self.real.get_cached(key), self.real()?.get(key)?);
        assert!(cached.is_none_or(|cached| cached == found), "the block cache disagrees with the tables");
        Ok(found)
    }

    fn get_unflushed(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.real.get_unflushed(key)
    }

    fn apply(&self, writes: &[Write]) -> Result<u64> {
        // It touches a disk only in some engines, so it fails less often.
        if self.process.world.one_in(8) { self.real()? } else { &self.real }.apply(writes)
    }

    fn snapshot(&self) -> Result<Arc<dyn EngineSnapshot>> {
        self.real()?.snapshot()
    }

    fn seal(&self) {
        self.real.seal();
    }

    fn sealed(&self) -> Vec<Write> {
        self.real.sealed()
    }

    fn flush(&self) -> Result<()> {
        self.real()?.flush()
    }

    fn image(&self) -> Result<Image> {
        self.real()?.image()
    }

    fn compact(&self) -> Result<bool> {
        self.real()?.compact()
    }

    fn drop_tables(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<bool> {
        self.real()?.drop_tables(dropped_namespaces)
    }

    fn compact_fully(&self, dropped_namespaces: &BTreeSet<u32>) -> Result<()> {
        self.real()?.compact_fully(dropped_namespaces)
    }

    fn is_wasteful(&self) -> bool {
        self.real.is_wasteful()
    }

    fn bytes(&self) -> u64 {
        self.real.bytes()
    }

    fn backlog(&self) -> usize {
        self.real.backlog()
    }

    fn reopen_table(&self, path: &str) {
        self.real.reopen_table(path);
    }
}
