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

/// Gives each record and its line to `accept`. One thread parses a batch while another accepts the one before.
pub fn read(
    text: &mut Text,
    syntax: Syntax,
    mut accept: impl FnMut(&Datum, u32) -> Result<(), String> + Send,
) -> Result<Warnings, Stop> {
    let mut accept = |batch: &Batch| {
        batch.iter().try_for_each(|&(ref record, line)| {
            accept(record, line).map_err(|cause| Stop::Malformed { line, cause })
        })
    };
    let mut list = None;
    loop {
        let mut scanner = Scanner {
            syntax,
            cursor: Cursor::new(text.rest()),
            first_line: text.line,
            list,
            in_record: false,
            settled: (0, 0),
        };
        let flaw = rayon::scope(|_| {
            let (mut ready, mut next) = (Batch::new(), Batch::new());
            let mut scanned = scanner.fill(&mut ready);
            loop {
                if let Err(flaw) = scanned {
                    return accept(&ready).map(|()| flaw);
                }
                let accepted;
                (scanned, accepted) = rayon::join(|| scanner.fill(&mut next), || accept(&ready));
                accepted?;
                std::mem::swap(&mut ready, &mut next);
            }
        })?;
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

type Batch<'a> = Vec<(Datum<'a>, u32)>;

/// Milliseconds of work. With much less, the two threads spend their time waking each other.
const BATCH_RECORDS: usize = 16 << 10;

struct Scanner<'a> {
    syntax: Syntax,
    cursor: Cursor<'a>,
    first_line: u32,
    /// The bracket that will close the list we are in, and the line that opened it.
    list: Option<(u8, u32)>,
    in_record: bool,
    /// The bytes and line breaks before whatever is being parsed.
    settled: (usize, u32),
}

impl<'a> Scanner<'a> {
    /// Replaces the records in `batch`. After a flaw it holds those that came before.
    fn fill(&mut self, batch: &mut Batch<'a>) -> Result<(), Flaw> {
        batch.clear();
        let (cursor, edn) = (&mut self.cursor, self.syntax == Syntax::Edn);
        while batch.len() < BATCH_RECORDS {
            (self.in_record, self.settled) = (false, (cursor.at, cursor.lines));
            let byte = if edn { edn::skip_blank(cursor, 0) } else { cursor.skip_space() }?;
            (self.in_record, self.settled) = (true, (cursor.at, cursor.lines));
            let line = self.first_line.saturating_add(cursor.lines);
            if byte == b'{' || byte == b'#' && edn {
                batch.push((if edn { edn::parse(cursor, 0) } else { json::parse(cursor, 0) }?, line));
                continue;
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
        Ok(())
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
