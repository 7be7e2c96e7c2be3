//! The stream of a range's entries.

mod progress;
mod reader;

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::{fmt, vec};

use disco_proto::v1;
use futures::stream::{self, BoxStream, Stream, StreamExt};

pub(crate) use self::reader::Reader;
use crate::{Entry, Error};

/// The entries of a range, in its order. It is a [`Stream`], and ends after an error.
///
/// It reads only a little ahead, so a range of any size takes little memory. Drop it to stop early.
#[must_use = "nothing is read until the stream is polled"]
pub struct Entries {
    page: vec::IntoIter<v1::Entry>,
    pages: BoxStream<'static, Result<Vec<v1::Entry>, Error>>,
}

impl Entries {
    pub(crate) fn new(reader: Reader) -> Self {
        let pages = stream::try_unfold(reader, |mut reader| async move {
            Ok::<_, Error>(reader.next_page().await?.map(|page| (page, reader)))
        });
        Self { page: vec::IntoIter::default(), pages: pages.fuse().boxed() }
    }

    /// The next entry, or `None` at the end of the range. Dropping the future loses no entry.
    pub async fn next_entry(&mut self) -> Result<Option<Entry>, Error> {
        self.next().await.transpose()
    }
}

impl Stream for Entries {
    type Item = Result<Entry, Error>;

    #[inline]
    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        loop {
            if let Some(entry) = self.page.next() {
                return Poll::Ready(Some(Ok(Entry::from_wire(entry))));
            }
            let Some(page) = ready!(self.pages.poll_next_unpin(context)?) else { return Poll::Ready(None) };
            self.page = page.into_iter();
        }
    }
}

impl fmt::Debug for Entries {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Entries").finish_non_exhaustive()
    }
}
