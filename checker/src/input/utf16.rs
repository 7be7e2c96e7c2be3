//! Recognises UTF-16, and turns a stream of it into UTF-8.

use std::io::{self, Cursor, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};

/// Stands for a broken surrogate. It is never valid in UTF-8, so the line that holds it is refused.
const INVALID: u8 = 0xff;

/// The kind of UTF-16 that starts with `head`: by its byte-order mark, or by the zero in an ASCII character.
pub fn detect(head: &[u8]) -> Option<&'static Encoding> {
    match head {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Some(UTF_16LE),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Some(UTF_16BE),
        _ => None,
    }
}

pub struct Utf16<R> {
    inner: R,
    unit: fn([u8; 2]) -> u16,
    /// A leading surrogate whose partner is in the next block.
    held: Option<u16>,
    decoded: Cursor<Vec<u8>>,
}

impl<R: Read> Utf16<R> {
    pub fn new(inner: R, encoding: &'static Encoding) -> Self {
        let unit = if encoding == UTF_16LE { u16::from_le_bytes } else { u16::from_be_bytes };
        Self { inner, unit, held: None, decoded: Cursor::default() }
    }

    fn decode_block(&mut self) -> io::Result<()> {
        let mut block = Vec::new();
        self.inner.by_ref().take(1 << 16).read_to_end(&mut block)?;
        let fresh = block.as_chunks().0.iter().map(|&pair| (self.unit)(pair));
        let mut units: Vec<u16> = self.held.take().into_iter().chain(fresh).collect();
        self.held = units.pop_if(|unit| (0xd800..0xdc00).contains(unit));
        block.clear();
        for c in char::decode_utf16(units) {
            match c {
                Ok(c) => block.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
                Err(_) => block.push(INVALID),
            }
        }
        self.decoded = Cursor::new(block);
        Ok(())
    }
}

impl<R: Read> Read for Utf16<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.decoded.position() == self.decoded.get_ref().len() as u64 {
            self.decode_block()?;
        }
        self.decoded.read(buffer)
    }
}
