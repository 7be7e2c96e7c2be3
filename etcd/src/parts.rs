//! Counts the parts of an encoded request. Decoded, an empty one would take fifty times its two bytes (I12).

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tonic::Status;

use crate::limits::MAX_NESTED_OPERATIONS;
use crate::messages::commands::Error;

// The numbers of fields. A Txn has the same in a Command and in a RequestOp.
const TXN: u32 = 4;
const LOAD: u32 = 15;
const COMPARE: u32 = 1;
const SUCCESS: u32 = 2;
const FAILURE: u32 = 3;
const LEASES: u32 = 4;
const KVS: u32 = 5;

/// The kind of a message.
#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Command,
    Load,
    Txn,
    Operation,
}

impl Level {
    fn is_part(self, field: u32) -> bool {
        matches!((self, field), (Self::Txn, COMPARE | SUCCESS | FAILURE) | (Self::Load, LEASES | KVS))
    }

    /// The kind of a field's message, if that may have parts of its own.
    fn within(self, field: u32) -> Option<Self> {
        match (self, field) {
            (Self::Command | Self::Operation, TXN) => Some(Self::Txn),
            (Self::Command, LOAD) => Some(Self::Load),
            (Self::Txn, SUCCESS | FAILURE) => Some(Self::Operation),
            _ => None,
        }
    }
}

/// The parts are compares and operations at any depth, or the keys and leases of an import.
pub fn check_parts(encoded: &[u8], level: Level) -> Result<(), Status> {
    if encoded.len() <= 2 * MAX_NESTED_OPERATIONS {
        return Ok(());
    }
    let (mut open, mut parts) = (vec![(encoded, level)], 0);
    while let Some((mut rest, level)) = open.pop() {
        if rest.is_empty() {
            continue;
        }
        // The decoder would read a field that is longer than its message, and fail only afterwards.
        let malformed = || Status::invalid_argument("disco: the message is malformed: a field is cut short");
        let (field, content) = take_field(&mut rest).ok_or_else(malformed)?;
        parts += usize::from(level.is_part(field));
        if parts > MAX_NESTED_OPERATIONS {
            return Err(Error::TooManyOperations.into());
        }
        open.push((rest, level));
        open.extend(level.within(field).map(|inner| (content, inner)));
    }
    Ok(())
}

/// Its number, and its content if it has a length.
fn take_field<'a>(rest: &mut &'a [u8]) -> Option<(u32, &'a [u8])> {
    match decode_key(rest).ok()? {
        (field, WireType::LengthDelimited) => {
            let length = usize::try_from(decode_varint(rest).ok()?).ok()?;
            Some((field, rest.split_off(..length)?))
        }
        (field, kind) => {
            skip_field(kind, field, rest, DecodeContext::default()).ok().map(|()| (field, &[][..]))
        }
    }
}

#[cfg(test)]
mod tests {
    use prost::Message;

    use super::*;
    use crate::messages::commands::Load;
    use crate::messages::commands::command::Kind;
    use crate::messages::request_op::Request;
    use crate::messages::{RequestOp, TxnRequest};

    fn txn_of(parts: usize, rng: &mut fastrand::Rng) -> TxnRequest {
        let (mut txn, mut left) = (TxnRequest::default(), parts);
        while left > 0 {
            let nested = rng.usize(..left.div_ceil(2));
            let request = Some(Request::RequestTxn(txn_of(nested, rng)));
            [&mut txn.success, &mut txn.failure][rng.usize(..2)].push(RequestOp { request });
            left -= 1 + nested;
            let compares = rng.usize(..=left.min(2));
            txn.compare.extend(vec![Default::default(); compares]);
            left -= compares;
        }
        txn
    }

    #[test]
    fn one_part_over_the_limit_is_found_at_any_depth() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for more in [0, 1].repeat(10) {
            let txn = txn_of(MAX_NESTED_OPERATIONS + more, &mut rng);
            let refusal = check_parts(&txn.encode_to_vec(), Level::Txn).err();
            let expected = (more > 0).then_some("etcdserver: too many operations in txn request");
            assert_eq!(refusal.as_ref().map(Status::message), expected);
            let load =
                Load { kvs: vec![Default::default(); MAX_NESTED_OPERATIONS + more], ..Load::default() };
            for command in [Kind::Txn(txn), Kind::Load(load)] {
                assert_eq!(Kind::of_call(&command.into_call()).is_none(), more > 0);
            }
        }
    }

    #[test]
    fn parts_cannot_hide_in_a_field_that_is_longer_than_its_message() {
        // An operation of four bytes, whose Txn claims the next 2^14.
        let encoded = [&[0x12, 4, 0x22, 0x80, 0x80, 1][..], &[0x12, 0].repeat(1 << 13)].concat();
        assert!(check_parts(&encoded, Level::Txn).unwrap_err().message().contains("malformed"));
    }
}
