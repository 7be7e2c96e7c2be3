//! The stream of a range's entries.

mod progress;
mod reader;

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::stream::{self, BoxStream, Stream, StreamExt, TryStreamExt};

pub(crate) use self::reader::Reader;
use crate::{Entry, Error};

/// The entries of a range, in its order. It is a [`Stream`], and ends after an error.
///
/// It reads only a little ahead, so a range of any size takes little memory. Drop it to stop early.
#[must_use = "nothing is read until the stream is polled"]
pub struct Entries(BoxStream<'static, Result<Entry, Error>>);

impl Entries {
    pub(crate) fn new(reader: Reader) -> Self {
        let pages = stream::try_unfold(reader, |mut reader| async move {
            Ok::<_, Error>(reader.next_page().await?.map(|page| (stream::iter(page).map(Ok), reader)))
        });
        Self(pages.try_flatten().map_ok(Entry::from_wire).fuse().boxed())
    }

    /// The next entry, or `None` at the end of the range. Dropping the future loses no entry.
    pub async fn next_entry(&mut self) -> Result<Option<Entry>, Error> {
        self.next().await.transpose()
    }
}

impl Stream for Entries {
    type Item = Result<Entry, Error>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.poll_next_unpin(context)
    }
}

impl fmt::Debug for Entries {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Entries").finish_non_exhaustive()
    }
}
