//! Shows users' bytes as text that cannot steer a terminal.

use std::fmt::Write;

use crate::limits::SHOWN_CHARS;

/// `bytes` in quotes, escaped, with the middle of a long string left out.
pub fn quote(bytes: &[u8]) -> String {
    if bytes.len() <= SHOWN_CHARS {
        return format!("\"{}\"", escape(bytes));
    }
    // Appended values differ at their ends, so both ends stay.
    let boundary = |at: usize| (at..at + 3).find(|&at| bytes[at] & 0xc0 != 0x80).unwrap_or(at);
    let (head, tail) = (boundary(SHOWN_CHARS / 2 - 3), boundary(bytes.len() - SHOWN_CHARS / 2));
    format!("\"{}…{}\" ({} bytes)", escape(&bytes[..head]), escape(&bytes[tail..]), bytes.len())
}

/// A name as it is, if it is short and plain, and otherwise quoted.
pub fn name(bytes: &[u8]) -> String {
    let quoted = quote(bytes);
    let inner = &quoted.as_bytes()[1..quoted.len() - 1];
    if inner == bytes && !bytes.is_empty() { String::from_utf8_lossy(bytes).into_owned() } else { quoted }
}

/// A path in full, with its control characters escaped.
pub fn path(path: &str) -> String {
    path.chars().map(|c| if c.is_control() { c.escape_debug().to_string() } else { c.to_string() }).collect()
}

fn escape(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if c == '\'' { text.push(c) } else { text.extend(c.escape_debug()) }
        }
        for byte in chunk.invalid() {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}
