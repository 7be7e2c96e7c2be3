//! A record of a LevelDB log: some puts and deletes with consecutive sequence numbers.

use bytes::Buf;

use super::coding::{DELETE, PUT, string};
use super::{Entry, Problem, damaged};

pub fn decode(mut record: &[u8], mut visit: impl FnMut(Entry)) -> Result<(), Problem> {
    let (Ok(first), Ok(count)) = (record.try_get_u64_le(), record.try_get_u32_le()) else {
        return Err(damaged("a batch is cut short"));
    };
    for index in 0..count {
        let (key, value) = match record.try_get_u8() {
            Ok(PUT) => (string(&mut record)?, Some(string(&mut record)?)),
            Ok(DELETE) => (string(&mut record)?, None),
            Ok(_) => return Err(damaged("a write is neither a put nor a delete")),
            Err(_) => return Err(damaged("a batch has fewer writes than it says")),
        };
        let sequence = first.saturating_add(index.into());
        visit(Entry { key: key.to_vec(), sequence, value: value.map(<[u8]>::to_vec) });
    }
    if record.is_empty() { Ok(()) } else { Err(damaged("a batch has more writes than it says")) }
}
