//! A value that tasks wait on.

use std::sync::Arc;

use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::sync::futures::Notified;

/// Like tokio's `watch`, but it wakes its waiters in a fixed order, so that a simulation repeats.
pub struct Watched<T> {
    value: RwLock<Arc<T>>,
    changed: Notify,
}

impl<T> Watched<T> {
    pub fn new(value: T) -> Self {
        Self { value: RwLock::new(Arc::new(value)), changed: Notify::new() }
    }

    pub fn get(&self) -> Arc<T> {
        self.value.read().clone()
    }

    pub fn set(&self, value: T) {
        let _old = std::mem::replace(&mut *self.value.write(), Arc::new(value));
        self.changed.notify_waiters();
    }

    /// The value, and a future that resolves once it has been replaced.
    pub fn observe(&self) -> (Arc<T>, Notified<'_>) {
        let changed = self.changed.notified();
        (self.get(), changed)
    }

    pub async fn wait_for(&self, holds: impl Fn(&T) -> bool) -> Arc<T> {
        loop {
            let (value, changed) = self.observe();
            if holds(&value) {
                return value;
            }
            changed.await;
        }
    }
}
