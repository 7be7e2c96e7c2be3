//! The events of a watch or an election, which Python takes page by page.

use std::mem;
use std::sync::{Arc, Mutex};

use disco_client::{Bytes, Entry, Error, Event, Leaders, Watch, Watcher};
use futures::stream::{BoxStream, unfold};
use futures::{FutureExt, StreamExt, TryStreamExt};
use pyo3::prelude::*;
use pyo3::types::PyString;

use crate::call::Call;
use crate::convert::{Seconds, ToPython};
use crate::feed::Feed;
use crate::fork::LeakedInChild;
use crate::runtime::{Runtime, lock};

const PAGE_EVENTS: usize = 256;

/// An event, and where a watch can resume after it.
type Item = (Event, Option<disco_client::Cursor>);
/// It never ends, and repeats an error.
type Items = BoxStream<'static, Result<Item, Error>>;

#[pyclass(frozen, module = "disco_kv._native")]
pub struct Events(LeakedInChild<Feed<Arc<Source>>>);

struct Source {
    items: tokio::sync::Mutex<Items>,
    page: Mutex<Vec<Item>>,
}

pub fn wanted(keys: &[u8], exact: bool, initial: bool, cursor: Option<&str>) -> Result<Watch, Error> {
    let watch = if exact { Watch::key(keys) } else { Watch::prefix(keys) };
    Ok(match cursor {
        Some(cursor) => watch.resume(cursor.parse()?),
        None if initial => watch.initial(),
        None => watch,
    })
}

impl Events {
    pub fn of_watch(runtime: Arc<Runtime>, watcher: Watcher, progress: bool) -> Self {
        let items = unfold(watcher, |mut watcher| async {
            Some((watcher.next_event().await.map(|event| (event, watcher.cursor())), watcher))
        });
        let is_wanted = move |(event, _): &Item| std::future::ready(progress || *event != Event::Progress);
        Self::new(runtime, items.try_filter(is_wanted).boxed())
    }

    /// A leader is a put, and nobody a reset.
    pub fn of_election(runtime: Arc<Runtime>, leaders: Leaders) -> Self {
        let item = |leader: Option<Entry>| (leader.map_or(Event::Reset, Event::Put), None);
        let items = unfold(leaders, move |mut leaders| async move {
            Some((leaders.next_leader().await.map(item), leaders))
        });
        Self::new(runtime, items.boxed())
    }

    fn new(runtime: Arc<Runtime>, items: Items) -> Self {
        Self(Feed::new(runtime, Arc::new(Source { items: items.into(), page: Mutex::default() })))
    }
}

impl Source {
    async fn fill(self: Arc<Self>) -> Result<(), Error> {
        let mut items = self.items.lock().await;
        if lock(&self.page).is_empty() {
            let first = items.try_next().await?;
            let ready = std::iter::from_fn(|| items.try_next().now_or_never()?.ok()?);
            let page: Vec<_> = first.into_iter().chain(ready).take(PAGE_EVENTS).collect();
            *lock(&self.page) = page;
        }
        Ok(())
    }
}

#[pymethods]
impl Events {
    fn wait(&self, wait: Option<Seconds>) -> Call {
        self.0.wait(wait, Source::fill)
    }

    /// Adds what has come to a deque. No Python code runs meanwhile, so no interrupt can land.
    fn take(&self, into: &Bound<'_, PyAny>) -> PyResult<()> {
        let page = self.0.with(|source| mem::take(&mut *lock(&source.page))).unwrap_or_default();
        let page = page.into_iter().map(|item| fields(into.py(), item)).collect::<PyResult<Vec<_>>>()?;
        into.call_method1(pyo3::intern!(into.py(), "extend"), (page,)).map(drop)
    }

    fn close(&self) {
        if !self.0.is_inherited() {
            self.0.close();
        }
    }
}

/// Those of the package's `Event`.
fn fields(py: Python<'_>, (event, cursor): Item) -> PyResult<Bound<'_, PyAny>> {
    let plain = |kind| (kind, None, None::<Bytes>, None, None);
    let (kind, key, value, version, ttl) = match event {
        Event::Put(it) => (pyo3::intern!(py, "put"), Some(it.key), Some(it.value), Some(it.version), it.ttl),
        Event::Delete { key, version, .. } => {
            (pyo3::intern!(py, "delete"), Some(key), None, Some(version), None)
        }
        Event::Expire { key, version, .. } => {
            (pyo3::intern!(py, "expire"), Some(key), None, Some(version), None)
        }
        Event::Reset => plain(pyo3::intern!(py, "reset")),
        Event::Ready => plain(pyo3::intern!(py, "ready")),
        _ => plain(pyo3::intern!(py, "progress")),
    };
    let (key, value) = (key.to_python(py)?, value.to_python(py)?);
    let fields = (kind, key, value, version.to_python(py)?, ttl.to_python(py)?, cursor.map(Position));
    Ok(fields.into_pyobject(py)?.into_any())
}

/// A watch's cursor. Its text costs more than the rest of an event, so it is made only when asked for.
#[pyclass(frozen, module = "disco_kv._native")]
struct Position(disco_client::Cursor);

#[pymethods]
impl Position {
    fn __str__(&self) -> String {
        self.0.to_string()
    }

    /// Pickles and copies as its text.
    fn __reduce__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyAny>, (String,)) {
        (py.get_type::<PyString>().into_any(), (self.__str__(),))
    }
}
