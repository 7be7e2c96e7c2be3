//! Counts the parts of an encoded request. Decoded, an empty one would take fifty times its two bytes (I12).

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};

use crate::limits::MAX_NESTED_OPERATIONS;

/// The kind of a message.
#[derive(Clone, Copy, PartialEq)]
pub enum Level {
    Command,
    Load,
    Txn,
    Operation,
}

impl Level {
    /// Of a field that may have parts of its own.
    fn within(self, field: u32) -> Option<Self> {
        match (self, field) {
            (Self::Command | Self::Operation, 4) => Some(Self::Txn),
            (Self::Command, 15) => Some(Self::Load),
            (Self::Txn, 2 | 3) => Some(Self::Operation),
            _ => None,
        }
    }
}

/// The parts are compares and operations at any depth, or the keys and leases of an import. What is malformed is left
/// to the decoder, which stops there too.
pub fn has_too_many_parts(encoded: &[u8], level: Level) -> bool {
    if encoded.len() <= 2 * MAX_NESTED_OPERATIONS {
        return false;
    }
    let (mut open, mut parts) = (vec![(encoded, level)], 0);
    while let Some((mut rest, level)) = open.pop() {
        let Some((field, content)) = next_with_length(&mut rest) else { continue };
        parts += usize::from(matches!((level, field), (Level::Txn, 1..=3) | (Level::Load, 4 | 5)));
        if parts > MAX_NESTED_OPERATIONS {
            return true;
        }
        open.push((rest, level));
        open.extend(level.within(field).map(|inner| (content, inner)));
    }
    false
}

/// The number and the content of the next field that has a length.
fn next_with_length<'a>(rest: &mut &'a [u8]) -> Option<(u32, &'a [u8])> {
    while !rest.is_empty() {
        match decode_key(rest).ok()? {
            (field, WireType::LengthDelimited) => {
                let length = decode_varint(rest).ok()?;
                return Some((field, rest.split_off(..usize::try_from(length).ok()?)?));
            }
            (field, kind) => skip_field(kind, field, rest, DecodeContext::default()).ok()?,
        }
    }
    None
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
            assert_eq!(has_too_many_parts(&txn.encode_to_vec(), Level::Txn), more > 0);
            let load =
                Load { kvs: vec![Default::default(); MAX_NESTED_OPERATIONS + more], ..Load::default() };
            for command in [Kind::Txn(txn), Kind::Load(load)] {
                assert_eq!(Kind::of_call(&command.into_call()).is_none(), more > 0);
            }
        }
    }
}
