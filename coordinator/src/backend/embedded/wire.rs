//! What a host and its clients say: a greeting each, then Protocol Buffers with a length before each.

use std::io;

use futures::{SinkExt, StreamExt};
use prost::Message;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio_util::codec::{FramedRead, FramedWrite, LengthDelimitedCodec};

use super::changes::{EncodedChanges, EncodedRecord};
use crate::backend::limits::MAX_TRANSACTION_BYTES;
use crate::backend::{Error, Op, Revision};

const GREETING: &[u8; 20] = b"disco-coordinator/1\n";
pub(super) const MAX_REQUEST_BYTES: usize = 2 * MAX_TRANSACTION_BYTES;
/// A reply holds a whole folder.
pub(super) const MAX_REPLY_BYTES: usize = 64 << 20;

#[derive(Clone, PartialEq, Message)]
pub(super) struct Request {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    /// Unset: only asks for a sign of life.
    #[prost(oneof = "Ask", tags = "2, 3, 4")]
    pub ask: Option<Ask>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(super) enum Ask {
    #[prost(message, tag = "2")]
    Read(EncodedRecord),
    #[prost(message, tag = "3")]
    List(List),
    #[prost(message, tag = "4")]
    Commit(Transaction),
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct List {
    #[prost(string, tag = "1")]
    pub folder: String,
    /// Wait a while for an edition other than this one.
    #[prost(uint64, optional, tag = "2")]
    pub seen: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Transaction {
    #[prost(message, repeated, tag = "1")]
    steps: Vec<Step>,
}

#[derive(Clone, PartialEq, Message)]
struct Step {
    #[prost(enumeration = "Kind", tag = "1")]
    kind: i32,
    #[prost(message, required, tag = "2")]
    record: EncodedRecord,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
enum Kind {
    Create = 0,
    Set = 1,
    Delete = 2,
    Check = 3,
    Exists = 4,
    Absent = 5,
}

impl Transaction {
    pub fn new(ops: &[Op]) -> Self {
        let step = |op: &Op| {
            let (kind, key, revision, data) = match op {
                Op::Create(key, data) => (Kind::Create, key, Revision::FIRST, Some(data)),
                Op::Set(key, at, data) => (Kind::Set, key, *at, Some(data)),
                Op::Delete(key, at) => (Kind::Delete, key, *at, None),
                Op::Check(key, at) => (Kind::Check, key, *at, None),
                Op::Exists(key) => (Kind::Exists, key, Revision::FIRST, None),
                Op::Absent(key) => (Kind::Absent, key, Revision::FIRST, None),
            };
            Step { kind: kind.into(), record: EncodedRecord::new(key, revision, data) }
        };
        Self { steps: ops.iter().map(step).collect() }
    }

    pub fn into_ops(self) -> Option<Vec<Op>> {
        let op = |step: Step| {
            let (key, at, data) = step.record.into_parts()?;
            Some(match Kind::try_from(step.kind).ok()? {
                Kind::Create => Op::Create(key, data?),
                Kind::Set => Op::Set(key, at, data?),
                Kind::Delete => Op::Delete(key, at),
                Kind::Check => Op::Check(key, at),
                Kind::Exists => Op::Exists(key),
                Kind::Absent => Op::Absent(key),
            })
        };
        self.steps.into_iter().map(op).collect()
    }
}

#[derive(Clone, PartialEq, Message)]
pub(super) struct Reply {
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(message, required, tag = "2")]
    pub records: EncodedChanges,
    #[prost(uint64, tag = "3")]
    pub edition: u64,
    #[prost(oneof = "Failure", tags = "4, 5, 6")]
    pub failure: Option<Failure>,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(super) enum Failure {
    #[prost(bool, tag = "4")]
    Conflict(bool),
    #[prost(string, tag = "5")]
    NoAnswer(String),
    #[prost(string, tag = "6")]
    Refused(String),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        match error {
            Error::Conflict => Self::Conflict(true),
            Error::NoAnswer(cause) => Self::NoAnswer(cause),
            Error::Refused(cause) | Error::Damaged(cause) => Self::Refused(cause),
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Conflict(_) => Self::Conflict,
            Failure::NoAnswer(cause) => Self::NoAnswer(cause),
            Failure::Refused(cause) => Self::Refused(cause),
        }
    }
}

pub(super) struct Incoming(FramedRead<OwnedReadHalf, LengthDelimitedCodec>);
pub(super) struct Outgoing(FramedWrite<OwnedWriteHalf, LengthDelimitedCodec>);

/// Greets the other side, and from then on takes messages of up to `limit` bytes from it.
pub(super) async fn greet(mut stream: TcpStream, limit: usize) -> io::Result<(Incoming, Outgoing)> {
    stream.set_nodelay(true)?;
    stream.write_all(GREETING).await?;
    let mut greeting = [0; GREETING.len()];
    stream.read_exact(&mut greeting).await?;
    if &greeting != GREETING {
        return Err(io::Error::other("it is not an embedded coordinator of this version"));
    }
    let codec = |limit| LengthDelimitedCodec::builder().max_frame_length(limit).new_codec();
    let (reader, writer) = stream.into_split();
    Ok((
        Incoming(FramedRead::new(reader, codec(limit))),
        Outgoing(FramedWrite::new(writer, codec(MAX_REPLY_BYTES))),
    ))
}

impl Incoming {
    /// Safe to cancel.
    pub async fn receive<M: Message + Default>(&mut self) -> io::Result<M> {
        let frame = self.0.next().await.ok_or_else(|| io::Error::other("the other side closed it"))??;
        M::decode(frame).map_err(io::Error::other)
    }
}

impl Outgoing {
    pub async fn send(&mut self, message: &impl Message) -> io::Result<()> {
        self.0.send(bytes::Bytes::from(message.encode_to_vec())).await
    }
}
