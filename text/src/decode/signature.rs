//! Knows the files that are often given in place of text, by their first bytes.

/// Enough to know each of them.
pub const HEAD_BYTES: usize = 20;

pub const NOT_TEXT: &str =
    "binary data, in no format that DISCO reads; have the program that made it write JSON Lines or CSV";

const REDIS: &str = "a Redis dump, which is no format that DISCO reads; start redis-server on it, and \
    run `disco import redis://HOST:PORT`";
const ETCD: &str = "an etcd snapshot or another Bolt database, which is no format that DISCO reads; restore it \
    with `etcdutl snapshot restore`, start etcd on that, and run `disco import etcd://HOST:PORT`";

/// What the file is, and what to do with it.
pub fn foreign(head: &[u8]) -> Option<&'static str> {
    Some(match head {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => "UTF-32; save it as UTF-8",
        [0x1f, 0x8b, ..] => "compressed twice; pipe it through `gzip -dc`",
        [0x28, 0xb5, 0x2f, 0xfd, ..] => "compressed; pipe it through `zstd -dc`",
        [0xfd, b'7', b'z', b'X', ..] => "compressed; pipe it through `xz -dc`",
        [0x04, 0x22, 0x4d, 0x18, ..] => "compressed; pipe it through `lz4 -dc`",
        [b'B', b'Z', b'h', _, rest @ ..] if rest.starts_with(b"1AY&SY") => {
            "compressed; pipe it through `bzip2 -dc`"
        }
        [b'P', b'K', 3, 4, ..] => "a ZIP archive or a workbook; unpack it, or save the sheet as CSV",
        [0xd0, 0xcf, 0x11, 0xe0, ..] => "a workbook; save the sheet as CSV",
        // A name and a version fill nine bytes, and an opcode follows.
        [b'R', b'E', b'D', b'I', b'S', b'0', _, _, _, 0xf0..=0xff, ..] => REDIS,
        [b'V', b'A', b'L', b'K', b'E', b'Y', _, _, _, 0xf0..=0xff, ..] => REDIS,
        _ if head.get(16..HEAD_BYTES) == Some(&0xed0c_daed_u32.to_le_bytes()) => ETCD,
        _ if head.starts_with(b"SQLite format 3\0") => {
            "an SQLite database, which is no format that DISCO reads; save a table with `sqlite3 -csv -header`"
        }
        _ => return None,
    })
}
