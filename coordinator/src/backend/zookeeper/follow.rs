//! A folder kept up to date by one-shot watches: one on its names, and one on each record.
//!
//! The client crate's persistent watches stop without a word after a reconnect, so they are not used.

use std::collections::BTreeSet;
use std::convert::Infallible;

use futures::future::{BoxFuture, join_all};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use zookeeper_client as zk;

use super::{Session, stored};
use crate::backend::remote::Publisher;
use crate::backend::{Error, Folder, Listing};

pub(super) async fn follow(
    session: &Session,
    folder: Folder,
    publisher: &Publisher,
) -> Result<Infallible, Error> {
    let mut mirror = Mirror { session, folder, listing: Listing::new(), watches: FuturesUnordered::new() };
    // A new session may be on a server that lags, and a backup's hold must not vanish from an owner's view (I16).
    session.if_present(session.client.sync(&session.folder_path(folder)).await)?;
    let mut first = Some(Stale::Names);
    loop {
        mirror.refresh(first).await?;
        // Events come before the replies to later reads, so the rest of a transaction's have arrived by now.
        mirror.refresh(None).await?;
        publisher.publish(&mirror.listing);
        first = mirror.watches.next().await;
    }
}

/// What a watch that has fired tells us to read again.
enum Stale {
    Names,
    Record(String),
}

/// Between refreshes there is exactly one watch for the names and one for each record in the listing.
struct Mirror<'a> {
    session: &'a Session,
    folder: Folder,
    listing: Listing,
    watches: FuturesUnordered<BoxFuture<'static, Stale>>,
}

impl Mirror<'_> {
    async fn refresh(&mut self, first: Option<Stale>) -> Result<(), Error> {
        let fired = std::iter::from_fn(|| self.watches.next().now_or_never().flatten());
        let mut names = BTreeSet::new();
        for stale in first.into_iter().chain(fired).collect::<Vec<_>>() {
            match stale {
                Stale::Record(name) => names.extend([name]),
                Stale::Names => {
                    let listed = self.read_names().await?;
                    names.extend(listed.into_iter().filter(|name| !self.listing.contains_key(name)));
                }
            }
        }
        let Self { session, folder, .. } = *self;
        let reads = names
            .iter()
            .map(|name| async move { session.client.get_and_watch_data(&session.path(folder, name)).await });
        let replies = join_all(reads).await;
        for (name, reply) in names.into_iter().zip(replies) {
            self.listing.remove(&name);
            if let Some((data, stat, watcher)) = session.if_present(reply)? {
                self.listing.insert(name.clone(), stored(data, &stat));
                self.watch(watcher, Stale::Record(name));
            }
        }
        Ok(())
    }

    async fn read_names(&mut self) -> Result<Vec<String>, Error> {
        let session = self.session;
        let path = session.folder_path(self.folder);
        loop {
            if let Some((names, watcher)) =
                session.if_present(session.client.list_and_watch_children(&path).await)?
            {
                self.watch(watcher, Stale::Names);
                return Ok(names);
            }
            let reply = session.client.check_and_watch_stat(&path).await;
            if let (None, watcher) = reply.map_err(|error| session.failure(error))? {
                self.watch(watcher, Stale::Names);
                return Ok(Vec::new());
            }
        }
    }

    fn watch(&mut self, watcher: zk::OneshotWatcher, stale: Stale) {
        self.watches.push(watcher.changed().map(|_| stale).boxed());
    }
}
