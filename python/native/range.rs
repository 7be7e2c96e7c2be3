//! Ranges: which keys, and reading them page by page.

use std::sync::{Arc, Mutex};

use disco_client::{Pages, Range};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::call::{Call, Effect};
use crate::fork::LeakedInChild;
use crate::runtime::{Runtime, lock};

/// The package's `Selection`.
#[derive(FromPyObject)]
pub struct Selection {
    /// `None` is the whole namespace, asked for as such.
    prefix: Option<PyBackedBytes>,
    start: Option<PyBackedBytes>,
    end: Option<PyBackedBytes>,
    start_after: Option<PyBackedBytes>,
    limit: Option<u64>,
    reverse: bool,
    keys_only: bool,
}

impl From<Selection> for Range {
    fn from(wanted: Selection) -> Self {
        let mut range = wanted.prefix.map_or_else(Self::all, Self::prefix);
        range = wanted.start.into_iter().fold(range, Self::start);
        range = wanted.end.into_iter().fold(range, Self::end);
        range = wanted.start_after.into_iter().fold(range, Self::start_after);
        range = wanted.limit.into_iter().fold(range, Self::limit);
        range = if wanted.reverse { range.reverse() } else { range };
        if wanted.keys_only { range.keys_only() } else { range }
    }
}

/// A range that is being read.
#[pyclass(frozen, module = "disco_kv._native")]
pub struct Cursor(LeakedInChild<State>);

struct State {
    runtime: Arc<Runtime>,
    /// A call takes it, and puts it back only with a page, so any other ending closes the range.
    pages: Arc<Mutex<Option<Pages>>>,
}

impl Cursor {
    pub fn new(runtime: Arc<Runtime>, pages: Pages) -> Self {
        Self(LeakedInChild::new(State { runtime, pages: Arc::new(Mutex::new(Some(pages))) }))
    }
}

#[pymethods]
impl Cursor {
    /// An empty page is the end.
    fn next_page(&self) -> Call {
        let slot = self.0.pages.clone();
        let taken = lock(&slot).take();
        Call::new(&self.0.runtime, Effect::Reads, async move {
            let Some(mut pages) = taken else { return Ok(Vec::new()) };
            let page = pages.next_page().await?;
            if !page.is_empty() {
                *lock(&slot) = Some(pages);
            }
            Ok(page)
        })
    }

    /// Stops reading. Returns a call that writes the range to the trace, if one is needed.
    fn close(&self) -> Option<Call> {
        if self.0.is_inherited() {
            return None;
        }
        let was_open = lock(&self.0.pages).take().is_some();
        let runtime = &self.0.runtime;
        (was_open && runtime.trace.get().is_some())
            .then(|| Call::new(runtime, Effect::Reads, async { Ok(()) }))
    }
}
