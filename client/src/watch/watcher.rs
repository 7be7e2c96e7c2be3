//! The stream of a watch's events.

use std::fmt;
use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use disco_proto::v1::Failure;
use disco_proto::watch::{self, Events, Follower, Update};
use futures::Stream;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use super::source::Owners;
use super::{Cursor, Event};
use crate::Error;
use crate::trace::WatchRecording;

/// Replies that are read ahead, so that a reader may pause without falling behind the servers' memory.
const READ_AHEAD: usize = 16;

/// The events of a watch. It is a [`Stream`], and ends after an error. Drop it to stop the watch.
///
/// It reads only a little ahead. A reader that falls behind holds up nobody, and may get [`Event::Reset`].
#[must_use = "dropping it stops the watch"]
pub struct Watcher {
    updates: mpsc::Receiver<Result<Update, Failure>>,
    /// What is left of the last update.
    changes: Events,
    /// After the last whole batch. `None` during a snapshot.
    cursor: Option<watch::Cursor>,
    is_within_batch: bool,
    ended: Option<Error>,
    recording: Option<WatchRecording>,
    _task: AbortOnDropHandle<()>,
}

impl Watcher {
    pub(super) fn start(follower: Follower<Owners>, recording: Option<WatchRecording>) -> Self {
        let (sender, updates) = mpsc::channel(READ_AHEAD);
        let _task = AbortOnDropHandle::new(tokio::spawn(read_ahead(follower, sender)));
        Self {
            updates,
            changes: Events::default(),
            cursor: None,
            is_within_batch: false,
            ended: None,
            recording,
            _task,
        }
    }

    /// Waits for the next event, for as long as that takes. Dropping the future loses none.
    pub async fn next_event(&mut self) -> Result<Event, Error> {
        poll_fn(|context| self.poll_event(context)).await
    }

    /// Resumes after the last event. `None` before [`Event::Ready`], and between two changes of one batch.
    pub fn cursor(&self) -> Option<Cursor> {
        self.cursor.clone().filter(|_| !self.is_within_batch).map(Cursor)
    }

    /// For a reader that takes whole updates, and never single events.
    pub(crate) async fn next_update(&mut self) -> Result<Update, Error> {
        poll_fn(|context| self.poll_update(context)).await
    }

    fn poll_update(&mut self, context: &mut Context<'_>) -> Poll<Result<Update, Error>> {
        if let Some(error) = &self.ended {
            return Poll::Ready(Err(error.clone()));
        }
        let update = ready!(self.updates.poll_recv(context));
        let update = update.unwrap_or_else(|| Err(Failure::unavailable("the client's runtime has stopped")));
        let update = update.map_err(Error::from_failure);
        match (&update, &mut self.recording) {
            (Ok(update), Some(recording)) => recording.note(update),
            (Ok(_), None) => {}
            (Err(error), _) => self.ended = Some(error.clone()),
        }
        Poll::Ready(update)
    }

    fn poll_event(&mut self, context: &mut Context<'_>) -> Poll<Result<Event, Error>> {
        loop {
            if let Some(change) = self.changes.next() {
                let next = self.changes.iter().next().map(|next| (next.shard, next.version));
                self.is_within_batch = next == Some((change.shard, change.version));
                if let Some(cursor) = self.cursor.as_mut().filter(|_| !self.is_within_batch) {
                    cursor.advance(change.shard, change.version);
                }
                return Poll::Ready(Ok(Event::of_change(change)));
            }
            let (event, cursor) = match ready!(self.poll_update(context))? {
                Update::Present(changes) | Update::Changes(changes) => {
                    self.changes = changes;
                    continue;
                }
                Update::Reset => (Event::Reset, None),
                Update::Ready(cursor) => (Event::Ready, Some(cursor)),
                Update::Progress(cursor) => (Event::Progress, Some(cursor)),
            };
            self.cursor = cursor;
            return Poll::Ready(Ok(event));
        }
    }
}

async fn read_ahead(mut follower: Follower<Owners>, updates: mpsc::Sender<Result<Update, Failure>>) {
    let mut was_mark = false;
    loop {
        let update = follower.next().await;
        let (is_mark, is_last) = (matches!(update, Ok(Update::Progress(_))), update.is_err());
        // Marks alone must not fill the queue of a reader that is busy.
        if is_mark && was_mark && updates.capacity() < READ_AHEAD {
            continue;
        }
        was_mark = is_mark;
        if updates.send(update).await.is_err() || is_last {
            return;
        }
    }
}

impl Stream for Watcher {
    type Item = Result<Event, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.ended.is_some() { Poll::Ready(None) } else { self.poll_event(context).map(Some) }
    }
}

impl fmt::Debug for Watcher {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Watcher").finish_non_exhaustive()
    }
}
