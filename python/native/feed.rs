//! What watches and mirrors share: they run in the background, can be waited for, and can be closed.

use std::sync::Arc;

use disco_client::Error;
use tokio::sync::watch;

use crate::call::{Call, Effect};
use crate::convert::Seconds;
use crate::fork::LeakedInChild;
use crate::runtime::{Attention, Runtime, within};

pub struct Feed<T> {
    runtime: Arc<Runtime>,
    /// `None` once closed.
    source: watch::Sender<Option<(T, Attention)>>,
}

impl<T: Clone + Send + Sync + 'static> Feed<T> {
    pub fn new(runtime: Arc<Runtime>, source: T) -> LeakedInChild<Self> {
        let source = watch::Sender::new(Some((source, runtime.attend())));
        LeakedInChild::new(Self { runtime, source })
    }

    /// `None` once closed.
    pub fn with<R>(&self, act: impl FnOnce(&mut T) -> R) -> Option<R> {
        let mut result = None;
        self.source.send_if_modified(|source| {
            result = source.as_mut().map(|(source, _)| act(source));
            false
        });
        result
    }

    /// A call that ends when `news` does or the feed is closed, or with false when the time runs out.
    ///
    /// It carries no news itself, so that abandoning it at any moment loses none.
    pub fn wait<F>(&self, wait: Option<Seconds>, news: impl FnOnce(T) -> F) -> Call
    where
        F: Future<Output = Result<(), Error>> + Send + 'static,
    {
        let (news, mut source) = (self.with(|source| source.clone()).map(news), self.source.subscribe());
        Call::new(&self.runtime, Effect::Reads, async move {
            let Some(news) = news else { return Ok(true) };
            tokio::select! {
                came = within(wait, news) => came.transpose().map(|came| came.is_some()),
                _ = source.wait_for(Option::is_none) => Ok(true),
            }
        })
    }

    pub fn close(&self) {
        self.source.send_replace(None);
    }
}
