//! What a watch's user and its server hand back: the text of a cursor, and packed events.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use bytes::Bytes;
use disco_proto::watch::{Cursor, Events};
use xxhash_rust::xxh3::xxh3_64;

pub fn decode(data: &[u8]) -> bool {
    if let Ok(events) = Events::parse(Bytes::copy_from_slice(data)) {
        let again = Events::from_iter(Events::iter(&events));
        assert!(again.eq(events), "events differ after a round trip");
    }
    let with_checksum = [data, &xxh3_64(data).to_le_bytes()[..6]].concat();
    parse(&String::from_utf8_lossy(data)) | parse(&BASE64_URL_SAFE_NO_PAD.encode(with_checksum))
}

fn parse(text: &str) -> bool {
    let Ok(mut cursor) = text.parse::<Cursor>() else { return false };
    assert_eq!(cursor.to_string().parse().ok().as_ref(), Some(&cursor));
    for (shard, _) in cursor.positions().to_vec() {
        cursor.advance(shard, u64::MAX);
    }
    assert!(cursor.positions().iter().all(|&(_, version)| version == u64::MAX), "a shard cannot be found");
    true
}
