//! What every reader of a user's text must hold to.

pub fn assert_printable(message: &str) {
    assert!(!message.contains(|c: char| c.is_control() && c != '\n'), "{message:?} could drive a terminal");
}

/// UTF-8 that no reader may take for another encoding.
pub fn plain(data: &[u8]) -> Option<&str> {
    str::from_utf8(data).ok().filter(|text| !text.contains(['\0', '\u{feff}']))
}

/// For one plain text in eight.
pub fn sometimes_in_utf16(data: &[u8]) -> Option<Vec<u8>> {
    let units = "\u{feff}".encode_utf16().chain(plain(data)?.encode_utf16());
    match data.len() % 16 {
        1 => Some(units.flat_map(u16::to_le_bytes).collect()),
        2 => Some(units.flat_map(u16::to_be_bytes).collect()),
        _ => None,
    }
}
