//! Lets the tasks that have one name go one at a time, in the order of their coming.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

/// Tokio's mutex is taken in the order of asking.
type Line = Arc<tokio::sync::Mutex<()>>;

/// There is a line only while somebody stands in it.
#[derive(Default)]
pub struct Lines(Mutex<BTreeMap<Bytes, Line>>);

pub struct InLine<'a> {
    lines: &'a Lines,
    key: Bytes,
    line: Option<Line>,
}

impl Lines {
    pub fn join(&self, key: Bytes) -> InLine<'_> {
        InLine { lines: self, line: Some(self.0.lock().entry(key.clone()).or_default().clone()), key }
    }
}

impl InLine<'_> {
    pub async fn turn(&self) -> tokio::sync::MutexGuard<'_, ()> {
        self.line.as_ref().expect("it is taken only by the drop").lock().await
    }
}

impl Drop for InLine<'_> {
    fn drop(&mut self) {
        let mut lines = self.lines.0.lock();
        if self.line.take().is_some_and(|line| Arc::strong_count(&line) == 2) {
            lines.remove(&self.key);
        }
    }
}
