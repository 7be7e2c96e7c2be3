//! Watches on etcd. All those of a connection share one stream, as in etcd's own clients.

use std::collections::HashMap;

use bytes::Bytes;
use disco_client::wire::{Channel, describe};
use disco_etcd::messages::event::EventType;
use disco_etcd::messages::watch_request::RequestUnion;
use disco_etcd::messages::{self, WatchCancelRequest, WatchCreateRequest, WatchRequest, WatchResponse};
use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures::{StreamExt, TryStreamExt, stream};
use tokio::sync::mpsc;
use tonic::Request;

use super::Etcd;
use super::rpc::{WATCH, streaming};
use crate::{Error, Event, Events, Span, Watched, within};

/// Responses for one watch. A reader that is further behind holds up its stream.
const READ_AHEAD: usize = 128;

/// The way to the task that reads a stream.
pub(super) type Watches = UnboundedSender<(WatchCreateRequest, mpsc::Sender<WatchResponse>)>;

impl Etcd {
    pub(crate) async fn watch(&self, keys: Watched<'_>, cursor: Option<&str>) -> Result<Events, Error> {
        let (key, range_end) = match keys {
            Watched::Key(key) => (self.full_key(key), Bytes::new()),
            Watched::Prefix(prefix) => {
                let span = self.span(Span { prefix, after: b"", limit: None });
                (span.key, span.range_end)
            }
        };
        let start_revision =
            cursor.map_or(Ok(0), str::parse).map_err(|_| Error::Refused("bad cursor".into()))?;
        let create = WatchCreateRequest { key, range_end, start_revision, ..Default::default() };
        let (sender, mut responses) = mpsc::channel(READ_AHEAD);
        self.watches
            .get_or_init(|| start(self.members[self.member()][0].clone()))
            .unbounded_send((create, sender))
            .ok();
        let created = within(self.timeout, next(&mut responses)).await?;
        let cursor = cursor
            .map_or_else(|| (created.header.unwrap_or_default().revision + 1).to_string(), str::to_owned);

        let prefix_len = self.prefix.len();
        let event = move |event: messages::Event| {
            let is_delete = event.r#type() == EventType::Delete;
            let key = event.kv.unwrap_or_default().key.slice(prefix_len..);
            Ok(if is_delete { Event::Gone(key) } else { Event::Put(key) })
        };
        let changes = stream::try_unfold(responses, move |mut responses| async move {
            let events = next(&mut responses).await?.events;
            Ok::<_, Error>(Some((stream::iter(events.into_iter().map(event)), responses)))
        });
        Ok(stream::iter([Ok(Event::Ready(cursor))]).chain(changes.try_flatten()).boxed())
    }
}

async fn next(responses: &mut mpsc::Receiver<WatchResponse>) -> Result<WatchResponse, Error> {
    match responses.recv().await {
        Some(response) if !response.canceled => Ok(response),
        last => Err(Error::Failed(format!("etcd ended a watch: {}", last.unwrap_or_default().cancel_reason))),
    }
}

fn start(channel: Channel) -> Watches {
    let (watches, opened) = unbounded();
    tokio::spawn(run(channel, opened));
    watches
}

/// Hands each response to its watch, until the connection is dropped or fails.
async fn run(
    channel: Channel,
    mut opened: UnboundedReceiver<(WatchCreateRequest, mpsc::Sender<WatchResponse>)>,
) {
    let (requests, to_send) = unbounded();
    let send = |request| requests.unbounded_send(WatchRequest { request_union: Some(request) }).ok();
    let mut responses =
        stream::once(Box::pin(streaming(&channel, WATCH, Request::new(to_send)))).try_flatten();
    let (mut readers, mut watch_id) = (HashMap::new(), 0);
    loop {
        tokio::select! {
            watch = opened.next() => {
                let Some((create, reader)) = watch else { return };
                watch_id += 1;
                readers.insert(watch_id, reader);
                send(RequestUnion::CreateRequest(WatchCreateRequest { watch_id, ..create }));
            }
            Some(response) = responses.next() => match response {
                Ok(response @ WatchResponse { watch_id, .. }) => {
                    // A watch that was dropped is cancelled at its next event.
                    if let Some(reader) = readers.get(&watch_id) && reader.send(response).await.is_err() {
                        readers.remove(&watch_id);
                        send(RequestUnion::CancelRequest(WatchCancelRequest { watch_id }));
                    }
                }
                Err(status) => {
                    for reader in readers.values() {
                        let cancel_reason = describe(&status);
                        reader.try_send(WatchResponse { canceled: true, cancel_reason, ..Default::default() }).ok();
                    }
                    return;
                }
            },
        }
    }
}
