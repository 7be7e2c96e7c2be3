//! Finds the records of a JSON or EDN file: maps, one after another or inside lists.

use super::cursor::{Cursor, Flaw};
use super::datum::Datum;
use super::text::Text;
use super::{CUT_SHORT, Stop, Warnings, edn, json};

#[derive(Clone, Copy, PartialEq)]
pub enum Syntax {
    Json,
    Edn,
}

/// The syntax of the file, or `None` if it is neither and so may be a log.
pub fn detect(text: &mut Text) -> Result<Option<Syntax>, Stop> {
    let sniff = |cursor: &mut Cursor| -> Result<Option<Syntax>, Flaw> {
        if cursor.skip_space()? == b'[' {
            cursor.at += 1;
        }
        Ok(match cursor.skip_space()? {
            b'{' => {
                cursor.at += 1;
                Some(if matches!(cursor.skip_space()?, b':' | b';' | b',') {
                    Syntax::Edn
                } else {
                    Syntax::Json
                })
            }
            b';' | b'(' | b'#' | b'[' | b']' => Some(Syntax::Edn),
            _ => None,
        })
    };
    loop {
        match sniff(&mut Cursor::new(text.rest())) {
            Ok(syntax) => return Ok(syntax),
            Err(_) if text.extend()? => {}
            Err(_) => return Ok(Some(Syntax::Json)),
        }
    }
}

/// Where the records of a file go.
pub trait Sink {
    fn accept(&mut self, record: &Datum, line: u32) -> Result<(), String>;

    /// May take whole records from the front of `text`, which begins between two, in a faster way of its own.
    fn skim(&mut self, text: &mut Text);
}

pub fn read(text: &mut Text, syntax: Syntax, sink: &mut impl Sink) -> Result<Warnings, Stop> {
    let mut list = None;
    loop {
        if list.is_none() {
            sink.skim(text);
        }
        let mut scanner = Scanner::new(text.rest(), syntax, list);
        let first_line = text.line;
        let flaw = loop {
            match scanner.next(first_line) {
                Ok((record, line)) => {
                    sink.accept(&record, line).map_err(|cause| Stop::Malformed { line, cause })?
                }
                Err(flaw) => break flaw,
            }
        };
        let Scanner { in_record, settled: (bytes, lines), .. } = scanner;
        list = scanner.list;
        text.consume(bytes, lines);
        match flaw {
            Flaw::Malformed(cause) => return Err(text.malformed(cause)),
            Flaw::Unfinished if text.extend()? => {}
            Flaw::Unfinished => return finish(text, in_record, list),
        }
    }
}

/// Reads JSON that should be nothing but whole, good records, with lines counted from 0. Returns its line breaks.
pub fn read_piece(piece: &str, mut accept: impl FnMut(&Datum, u32) -> Result<(), String>) -> Option<u32> {
    let mut scanner = Scanner::new(piece, Syntax::Json, None);
    while let Ok((record, line)) = scanner.next(0) {
        accept(&record, line).ok()?;
    }
    let whole = !scanner.in_record && scanner.list.is_none() && scanner.cursor.rest().is_empty();
    whole.then_some(scanner.cursor.lines)
}

struct Scanner<'a> {
    syntax: Syntax,
    cursor: Cursor<'a>,
    /// The bracket that will close the list we are in, and the line that opened it.
    list: Option<(u8, u32)>,
    in_record: bool,
    /// The bytes and line breaks before whatever is being parsed.
    settled: (usize, u32),
}

impl<'a> Scanner<'a> {
    fn new(text: &'a str, syntax: Syntax, list: Option<(u8, u32)>) -> Self {
        Self { syntax, cursor: Cursor::new(text), list, in_record: false, settled: (0, 0) }
    }

    /// The next record and its line.
    #[inline(always)]
    fn next(&mut self, first_line: u32) -> Result<(Datum<'a>, u32), Flaw> {
        let (cursor, edn) = (&mut self.cursor, self.syntax == Syntax::Edn);
        loop {
            (self.in_record, self.settled) = (false, (cursor.at, cursor.lines));
            let byte = if edn { edn::skip_blank(cursor, 0) } else { cursor.skip_space() }?;
            (self.in_record, self.settled) = (true, (cursor.at, cursor.lines));
            let line = first_line.saturating_add(cursor.lines);
            if byte == b'{' || byte == b'#' && edn {
                return Ok((if edn { edn::parse(cursor, 0) } else { json::parse(cursor, 0) }?, line));
            }
            match (byte, self.list) {
                (b'[', None) => self.list = Some((b']', line)),
                (b'(', None) if edn => self.list = Some((b')', line)),
                (_, Some((close, _))) if byte == close => self.list = None,
                (b',', _) => {}
                _ => return Err(cursor.expected("a record that begins with {")),
            }
            cursor.at += 1;
        }
    }
}

/// Judges how the file ends. A crash leaves a last line with no line break, and nothing else is excused.
fn finish(text: &Text, in_record: bool, list: Option<(u8, u32)>) -> Result<Warnings, Stop> {
    match list {
        _ if in_record && text.rest().contains(['\n', '\r']) => {
            Err(text.malformed("the record is never closed"))
        }
        _ if in_record => Ok(vec![(text.line, CUT_SHORT.into())]),
        Some((_, line)) => Ok(vec![(line, "the list is never closed, so the file may be cut short".into())]),
        None => Ok(Vec::new()),
    }
}
