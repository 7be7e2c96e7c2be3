//! Encodes an [`Answer`].

use bytes::Bytes;
use prost::Message;

use crate::messages::commands::{Answer, Error};
use crate::messages::{append_field, key_of_field};

/// Its field in an Answer.
const RESPONSE: u8 = 4;
/// A varint may have leading zeros, so the room for a length can be left before that is known.
const LENGTH_BYTES: usize = 5;
/// For the fields beside the response.
const REST_BYTES: usize = 48;
const MAX_SPARE_BYTES: usize = 4 << 10;

pub fn answer(revision: i64, epoch: u32, response: &impl Message) -> Bytes {
    AnswerWriter::with_room(response.encoded_len()).finish(revision, epoch, response)
}

pub fn refusal(error: Error) -> Bytes {
    Answer { error: error.into(), ..Answer::default() }.encode_to_vec().into()
}

/// An answer whose response is written a field at a time.
pub(super) struct AnswerWriter(Vec<u8>);

impl AnswerWriter {
    pub fn with_room(bytes: usize) -> Self {
        let mut encoded = Vec::with_capacity(bytes + REST_BYTES);
        encoded.push(key_of_field(RESPONSE));
        encoded.resize(1 + LENGTH_BYTES, 0);
        Self(encoded)
    }

    pub fn append(&mut self, number: u8, field: &impl Message) {
        self.0.reserve(field.encoded_len() + REST_BYTES);
        append_field(&mut self.0, number, field);
    }

    /// `rest` has the response's other fields.
    pub fn finish(self, revision: i64, epoch: u32, rest: &impl Message) -> Bytes {
        let Self(mut encoded) = self;
        rest.encode(&mut encoded).expect("a vector has room");
        let length = encoded.len() - 1 - LENGTH_BYTES;
        for (place, byte) in encoded[1..=LENGTH_BYTES].iter_mut().enumerate() {
            let goes_on = if place + 1 < LENGTH_BYTES { 0x80 } else { 0 };
            *byte = (length >> (7 * place)) as u8 & 0x7f | goes_on;
        }
        Answer { revision, epoch, ..Answer::default() }.encode(&mut encoded).expect("a vector has room");
        // Its holders are charged for its length (I12).
        if encoded.capacity() - encoded.len() > MAX_SPARE_BYTES {
            encoded.shrink_to_fit();
        }
        encoded.into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::messages::{KeyValue, RangeResponse};

    #[test]
    fn a_response_that_is_written_in_parts_reads_as_the_whole() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for bits in 0..23 {
            let kv = KeyValue { value: vec![7; rng.usize(..1 << bits)].into(), ..KeyValue::default() };
            let (kvs, rest) = (vec![kv; rng.usize(..4)], RangeResponse { count: bits, ..Default::default() });
            let mut writer = AnswerWriter::with_room(0);
            kvs.iter().for_each(|kv| writer.append(2, kv));
            let answer = Answer::decode(writer.finish(9, 3, &rest)).unwrap();
            assert_eq!((answer.revision, answer.epoch), (9, 3));
            assert!(RangeResponse::decode(answer.response).unwrap() == RangeResponse { kvs, ..rest });
        }
    }
}
