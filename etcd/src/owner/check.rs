//! What is wrong with a command whatever the namespace holds. Of several faults, it names the one that etcd does.

use std::collections::BTreeMap;

use bytes::Bytes;
use disco_proto::Span;
use disco_proto::limits::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use prost::Message;

use crate::limits::{MAX_REQUEST_BYTES, MAX_TTL, MAX_TXN_OPERATIONS};
use crate::messages::commands::Error;
use crate::messages::commands::command::Kind;
use crate::messages::range_request::{SortOrder, SortTarget};
use crate::messages::request_op::Request;
use crate::messages::{PutRequest, RangeRequest, RequestOp, TxnRequest, span_of};

pub fn check(command: &Kind) -> Result<(), Error> {
    let at_most = |bytes: usize| require(bytes <= MAX_REQUEST_BYTES, Error::RequestTooLarge);
    match command {
        Kind::Range(asked) => range(asked),
        Kind::Put(asked) => put(asked).and(at_most(asked.encoded_len())),
        Kind::DeleteRange(asked) => bounds(&asked.key, &asked.range_end),
        Kind::Txn(asked) => {
            txn(asked, MAX_TXN_OPERATIONS)?;
            writes_of(&asked.success).and(writes_of(&asked.failure)).and(at_most(asked.encoded_len()))
        }
        Kind::Grant(asked) => require(asked.ttl <= MAX_TTL, Error::TtlTooLarge)
            .and(require(asked.id != 0, Error::LeaseNotFound)),
        Kind::Poll(asked) => bounds(&asked.key, &asked.range_end),
        Kind::Load(load) => load.kvs.iter().try_for_each(|kv| {
            key(&kv.key).and(require(kv.value.len() <= MAX_VALUE_BYTES, Error::RequestTooLarge))
        }),
        _ => Ok(()),
    }
}

pub(super) fn require(holds: bool, error: Error) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(error) }
}

fn key(key: &[u8]) -> Result<(), Error> {
    require(!key.is_empty(), Error::EmptyKey).and(require(key.len() <= MAX_KEY_BYTES, Error::KeyTooLong))
}

/// The next page starts at a key and a zero.
fn bounds(start: &[u8], end: &[u8]) -> Result<(), Error> {
    let is_short = start.len().max(end.len()) <= MAX_KEY_BYTES + 1;
    require(!start.is_empty(), Error::EmptyKey).and(require(is_short, Error::KeyTooLong))
}

fn range(range: &RangeRequest) -> Result<(), Error> {
    let is_known =
        SortOrder::try_from(range.sort_order).is_ok() && SortTarget::try_from(range.sort_target).is_ok();
    bounds(&range.key, &range.range_end).and(require(is_known, Error::InvalidSort))
}

fn put(put: &PutRequest) -> Result<(), Error> {
    key(&put.key)?;
    require(!put.ignore_value || put.value.is_empty(), Error::ValueProvided)?;
    require(!put.ignore_lease || put.lease == 0, Error::LeaseProvided)
}

/// [`check_parts`](crate::parts::check_parts) has bounded its total at all depths, before it was decoded.
fn txn(asked: &TxnRequest, most: usize) -> Result<(), Error> {
    let longest = asked.compare.len().max(asked.success.len()).max(asked.failure.len());
    require(longest <= most, Error::TooManyOperations)?;
    asked.compare.iter().try_for_each(|compare| bounds(&compare.key, &compare.range_end))?;
    asked.success.iter().chain(&asked.failure).try_for_each(|operation| match &operation.request {
        Some(Request::RequestRange(asked)) => range(asked),
        Some(Request::RequestPut(asked)) => put(asked),
        Some(Request::RequestDeleteRange(asked)) => bounds(&asked.key, &asked.range_end),
        Some(Request::RequestTxn(nested)) => txn(nested, most - longest),
        None => Err(Error::KeyNotFound),
    })
}

/// What a branch may put and delete, each with the index of its operation.
#[derive(Default)]
struct Writes<'a> {
    puts: BTreeMap<&'a Bytes, usize>,
    deletes: Vec<(Span, usize)>,
}

/// Refuses a branch that could change a key twice. The two branches of a nested Txn exclude each other.
fn writes_of(branch: &[RequestOp]) -> Result<Writes<'_>, Error> {
    let mut writes = Writes::default();
    for (index, operation) in branch.iter().enumerate() {
        let mut put = |key| require(*writes.puts.entry(key).or_insert(index) == index, Error::DuplicateKey);
        match &operation.request {
            Some(Request::RequestPut(asked)) => put(&asked.key)?,
            Some(Request::RequestDeleteRange(asked)) => {
                writes.deletes.push((span_of(&asked.key, &asked.range_end), index))
            }
            Some(Request::RequestTxn(nested)) => {
                for nested in [writes_of(&nested.success)?, writes_of(&nested.failure)?] {
                    nested.puts.into_keys().try_for_each(&mut put)?;
                    writes.deletes.extend(nested.deletes.into_iter().map(|(span, _)| (span, index)));
                }
            }
            _ => {}
        }
    }
    for (span, index) in &writes.deletes {
        let mut inside =
            writes.puts.range::<&Bytes, _>(&span.start..).take_while(|(key, _)| span.contains(key));
        require(inside.all(|(_, put_by)| put_by == index), Error::DuplicateKey)?;
    }
    Ok(writes)
}
