//! A key that is renewed in the background, until Python gives it up, drops it, or closes its client.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use disco_client::{Error, ErrorKind};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::call::{Call, Effect};
use crate::fork::LeakedInChild;
use crate::runtime::{Duty, Runtime, lock};

/// A task removes the key, so that no interrupt or cancellation can stop that halfway.
pub struct Kept<T> {
    pub runtime: Arc<Runtime>,
    /// Until the task takes it.
    value: Arc<Mutex<Option<T>>>,
    /// Dropped to tell the task.
    wanted: Mutex<Option<oneshot::Sender<()>>>,
    removed: Shared<BoxFuture<'static, Result<bool, Error>>>,
}

impl<T: Send + 'static> Kept<T> {
    /// `remove` says whether the key was still ours. In an outage it is left to expire, and counts as ours.
    pub fn start<F>(mut duty: Duty, value: T, ttl: Duration, remove: fn(T) -> F) -> LeakedInChild<Self>
    where
        F: Future<Output = Result<bool, Error>> + Send + 'static,
    {
        let (runtime, value) = (duty.runtime.clone(), Arc::new(Mutex::new(Some(value))));
        let ((wanted, unwanted), slot) = (oneshot::channel(), value.clone());
        let task = tokio::spawn(async move {
            tokio::select! {
                _ = unwanted => {}
                () = duty.dismissed() => {}
            }
            let value = lock(&slot).take().expect("only this task takes the value");
            match timeout(ttl, remove(value)).await.unwrap_or(Ok(true)) {
                Err(error) if matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::Unknown) => Ok(true),
                removed => removed,
            }
        });
        let removed = task.map(|ended| ended.unwrap_or(Ok(false))).boxed().shared();
        LeakedInChild::new(Self { runtime, value, wanted: Mutex::new(Some(wanted)), removed })
    }

    /// `None` once it has been given up.
    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> Option<R> {
        lock(&self.wanted).as_ref()?;
        lock(&self.value).as_ref().map(read)
    }

    /// The removal begins now, whether or not the call is made.
    pub fn give_up(&self) -> Call {
        lock(&self.wanted).take();
        Call::new(&self.runtime, Effect::Reads, self.removed.clone())
    }
}
