//! Reads a watch in one way, whether it is the client's or a plain gRPC stream.

use std::collections::VecDeque;

use disco_client::{Client, Error, Event, Watch, Watcher};
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{self, EventKind, Failure, WatchRequest, WatchResponse};
use disco_testbed::wait::MAX_WAIT;
use tonic::{Status, Streaming};

/// How a watch is opened.
#[derive(Clone, Copy, Debug)]
pub enum Via<'a> {
    Client(&'a Client),
    /// Plain gRPC, at this address.
    Server(&'a str),
}

impl Via<'_> {
    pub async fn try_watch(self, request: WatchRequest) -> Result<Events, Error> {
        match self {
            Self::Client(client) => {
                let keys =
                    if request.exact { Watch::key(request.prefix) } else { Watch::prefix(request.prefix) };
                let watch = match (request.initial, &request.cursor[..]) {
                    (true, _) => keys.initial(),
                    (false, "") => keys,
                    (false, cursor) => keys.resume(cursor.parse()?),
                };
                Ok(client.with_namespace(&request.namespace).watch(watch).await?.into())
            }
            Self::Server(address) => {
                let mut kv = KvClient::connect(format!("http://{address}")).await.unwrap();
                Ok(kv.watch(request).await.map_err(error_of)?.into_inner().into())
            }
        }
    }

    /// Takes the first event, which must be `ready`.
    pub async fn ready(self, request: WatchRequest) -> Events {
        let mut events = self.try_watch(request).await.unwrap();
        events.expect(&["ready"]).await;
        events
    }
}

/// A watch from now.
pub fn on_prefix(namespace: &str, prefix: &'static str) -> WatchRequest {
    WatchRequest { namespace: namespace.to_owned(), prefix: prefix.into(), ..Default::default() }
}

/// A watch on a whole namespace.
pub fn from_cursor(namespace: &str, cursor: &str) -> WatchRequest {
    WatchRequest { cursor: cursor.to_owned(), ..on_prefix(namespace, "") }
}

fn error_of(status: Status) -> Error {
    Error::from_failure(Failure::from_status(&status).unwrap_or_else(|| panic!("no Failure in {status}")))
}

pub enum Events {
    Client(Box<Watcher>),
    /// With what is left of the last response, and its cursor.
    Plain(Box<Streaming<WatchResponse>>, VecDeque<v1::Event>, String),
}

impl From<Watcher> for Events {
    fn from(watcher: Watcher) -> Self {
        Self::Client(Box::new(watcher))
    }
}

impl From<Streaming<WatchResponse>> for Events {
    fn from(stream: Streaming<WatchResponse>) -> Self {
        Self::Plain(Box::new(stream), VecDeque::new(), String::new())
    }
}

impl Events {
    pub async fn next_or_mark(&mut self) -> Result<v1::Event, Error> {
        match self {
            Self::Client(watcher) => watcher.next_event().await.map(on_the_wire),
            Self::Plain(stream, left, cursor) => {
                if left.is_empty() {
                    let response = stream.message().await.map_err(error_of)?.expect("it ended with no error");
                    (*left, *cursor) = (response.events.into(), response.cursor);
                }
                Ok(left.pop_front().expect("a response has no event"))
            }
        }
    }

    /// Passes over progress marks.
    pub async fn next(&mut self) -> Result<v1::Event, Error> {
        let next = async {
            loop {
                let event = self.next_or_mark().await?;
                if event.kind() != EventKind::Progress {
                    return Ok(event);
                }
            }
        };
        tokio::time::timeout(MAX_WAIT, next).await.expect("no event came")
    }

    /// The next events must be these, such as `put key=value`, `expire key` and `ready`.
    pub async fn expect(&mut self, lines: &[&str]) {
        for line in lines {
            assert_eq!(describe(&self.next().await.unwrap()), *line, "of {lines:?}");
        }
    }

    /// `None` where the watch cannot be resumed after the last event.
    pub fn cursor(&self) -> Option<String> {
        match self {
            Self::Client(watcher) => watcher.cursor().map(|cursor| cursor.to_string()),
            Self::Plain(_, left, cursor) => (left.is_empty() && !cursor.is_empty()).then(|| cursor.clone()),
        }
    }
}

fn on_the_wire(event: Event) -> v1::Event {
    let only = |kind: EventKind| v1::Event { kind: kind.into(), ..Default::default() };
    match event {
        Event::Put(entry) => v1::Event {
            key: entry.key,
            value: entry.value,
            version: entry.version.into(),
            ttl_ms: entry.ttl.map_or(0, disco_proto::clock::millis),
            ..only(EventKind::Put)
        },
        Event::Delete { key, version, .. } => {
            v1::Event { key, version: version.into(), ..only(EventKind::Delete) }
        }
        Event::Expire { key, version, .. } => {
            v1::Event { key, version: version.into(), ..only(EventKind::Expire) }
        }
        Event::Reset => only(EventKind::Reset),
        Event::Ready => only(EventKind::Ready),
        Event::Progress => only(EventKind::Progress),
        other => panic!("{other:?} is new"),
    }
}

pub fn describe(event: &v1::Event) -> String {
    let (key, value) = (String::from_utf8_lossy(&event.key), String::from_utf8_lossy(&event.value));
    match event.kind() {
        EventKind::Put => format!("put {key}={value}"),
        kind => format!("{kind:?} {key}").trim_end().to_lowercase(),
    }
}
