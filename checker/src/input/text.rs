//! A window of text that slides over an input, whatever its compression and encoding.

use std::io::{self, Cursor, Read};

use flate2::read::MultiGzDecoder;

use super::Stop;
use super::utf16::{self, Utf16};
use crate::budget::Budget;
use crate::limits::RECORD_BYTES;

/// Blocks start small, for small files, and grow so that each thread gets work worth waking for.
const FIRST_BLOCK_BYTES: usize = 512 << 10;
const MAX_BLOCK_BYTES: usize = 4 << 20;

pub struct Text<'a> {
    input: Box<dyn Read + 'a>,
    budget: &'a Budget,
    window: String,
    consumed: usize,
    block_bytes: usize,
    /// Bytes past the window: the start of a character, or what is not UTF-8.
    undecoded: Vec<u8>,
    invalid: bool,
    ended: bool,
    /// The line on which [`rest`](Self::rest) begins.
    pub line: u32,
}

impl<'a> Text<'a> {
    pub fn open(input: impl Read + 'a, budget: &'a Budget) -> Result<Self, Stop> {
        let (mut head, mut input) = peek(Box::new(input))?;
        if head.starts_with(&[0x1f, 0x8b]) {
            (head, input) = peek(Box::new(MultiGzDecoder::new(input)))?;
        }
        if let [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] = head[..] {
            return Err(Stop::Malformed { line: 1, cause: "this is UTF-32; save it as UTF-8".into() });
        }
        if let Some(encoding) = utf16::detect(&head) {
            input = Box::new(Utf16::new(input, encoding));
        }
        let (window, undecoded) = Default::default();
        Ok(Self {
            input,
            budget,
            window,
            consumed: 0,
            block_bytes: FIRST_BLOCK_BYTES,
            undecoded,
            invalid: false,
            ended: false,
            line: 1,
        })
    }

    pub fn rest(&self) -> &str {
        &self.window[self.consumed..]
    }

    /// Moves past `bytes` of text that hold `lines` line breaks.
    pub fn consume(&mut self, bytes: usize, lines: u32) {
        self.consumed += bytes;
        self.line = self.line.saturating_add(lines);
    }

    /// Makes the rest longer, or returns false at the end of the input.
    pub fn extend(&mut self) -> Result<bool, Stop> {
        self.budget.check().map_err(|_| Stop::OverBudget)?;
        if self.invalid {
            let line = self.line.saturating_add(self.rest().matches('\n').count() as u32);
            let cause =
                "this is not UTF-8 or UTF-16 text; save it as UTF-8, with other bytes in base64 fields";
            return Err(Stop::Malformed { line, cause: cause.into() });
        }
        if self.ended {
            return Ok(false);
        }
        if self.rest().len() > RECORD_BYTES {
            return Err(self.malformed(format!("the record is longer than {} MiB", RECORD_BYTES >> 20)));
        }
        self.window.drain(..std::mem::take(&mut self.consumed));
        // Doubling keeps the cost of parsing a long record again linear.
        let wanted = self.window.len().max(self.block_bytes).min(RECORD_BYTES + 1 - self.window.len());
        self.block_bytes =
            (2 * self.block_bytes).min(self.budget.stride()).clamp(FIRST_BLOCK_BYTES, MAX_BLOCK_BYTES);
        self.undecoded.reserve(wanted);
        self.ended = self.input.by_ref().take(wanted as u64).read_to_end(&mut self.undecoded)? < wanted;
        // A crash can leave a file padded with zeros.
        while self.ended && self.undecoded.pop_if(|byte| *byte == 0).is_some() {}
        let valid = match str::from_utf8(&self.undecoded) {
            Ok(text) => text,
            Err(error) => {
                self.invalid = error.error_len().is_some();
                self.undecoded.utf8_chunks().next().map_or("", |chunk| chunk.valid())
            }
        };
        self.window.push_str(valid);
        self.undecoded.drain(..valid.len());
        Ok(true)
    }

    pub fn malformed(&self, cause: impl Into<String>) -> Stop {
        Stop::Malformed { line: self.line, cause: cause.into() }
    }
}

/// The first bytes of `input`, and all of `input`.
fn peek<'a>(mut input: Box<dyn Read + 'a>) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut head = Vec::new();
    input.by_ref().take(4).read_to_end(&mut head)?;
    Ok((head.clone(), Box::new(Cursor::new(head).chain(input))))
}
