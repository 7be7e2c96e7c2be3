//! A local map that follows a prefix.

use std::sync::Arc;

use disco_client::Error;
use futures::FutureExt;
use pyo3::prelude::*;

use crate::call::{Call, Effect};
use crate::convert::{Made, Seconds, ToPython};
use crate::errors;
use crate::feed::Feed;
use crate::fork::LeakedInChild;
use crate::runtime::Runtime;

#[pyclass(frozen, module = "disco_kv._native")]
pub struct Mirror(LeakedInChild<Feed<disco_client::Mirror>>);

impl Mirror {
    pub fn new(runtime: Arc<Runtime>, mirror: disco_client::Mirror) -> Self {
        Self(Feed::new(runtime, mirror))
    }

    fn read<'py, T: ToPython>(
        &self,
        py: Python<'py>,
        read: impl FnOnce(&mut disco_client::Mirror) -> Result<T, Error>,
    ) -> Made<'py> {
        let read =
            self.0.with(read).ok_or_else(|| errors::cut_off(py, Effect::Reads, "the mirror is closed"))?;
        read.map_err(|error| errors::raise(py, &error))?.to_python(py)
    }
}

#[pymethods]
impl Mirror {
    fn get<'py>(&self, py: Python<'py>, key: &[u8]) -> Made<'py> {
        self.read(py, |mirror| Ok(mirror.get(key)?.map(|entry| entry.value)))
    }

    fn entries<'py>(&self, py: Python<'py>) -> Made<'py> {
        self.read(py, |mirror| mirror.entries())
    }

    fn count<'py>(&self, py: Python<'py>) -> Made<'py> {
        self.read(py, |mirror| Ok(mirror.count()? as u64))
    }

    fn age<'py>(&self, py: Python<'py>) -> Made<'py> {
        self.read(py, |mirror| Ok(mirror.age()))
    }

    /// It waits on a copy, and leaves the change for `take_change`.
    fn wait(&self, wait: Option<Seconds>) -> Call {
        self.0.wait(wait, |mut copy| async move { copy.changed().await })
    }

    /// Whether the keys have changed since this was last asked.
    fn take_change<'py>(&self, py: Python<'py>) -> Made<'py> {
        self.read(py, |mirror| Ok(mirror.changed().now_or_never().transpose()?.is_some()))
    }

    fn close(&self) {
        if !self.0.is_inherited() {
            self.0.close();
        }
    }
}
