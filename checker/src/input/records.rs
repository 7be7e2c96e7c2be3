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

/// Gives each record and its line to `accept`.
pub fn read(
    text: &mut Text,
    syntax: Syntax,
    mut accept: impl FnMut(&Datum, u32) -> Result<(), String>,
) -> Result<Warnings, Stop> {
    // The bracket that will close the list we are in, and the line that opened it.
    let mut list: Option<(u8, u32)> = None;
    loop {
        let mut cursor = Cursor::new(text.rest());
        let next = match syntax {
            Syntax::Json => cursor.skip_space(),
            Syntax::Edn => edn::skip_blank(&mut cursor, 0),
        };
        let (blank, blank_lines) = (cursor.at, cursor.lines);
        let line = text.line.saturating_add(blank_lines);
        let in_record = next.is_ok();
        let outcome = next.and_then(|byte| {
            match (byte, list) {
                (b'[', None) => list = Some((b']', line)),
                (b'(', None) if syntax == Syntax::Edn => list = Some((b')', line)),
                (_, Some((close, _))) if byte == close => list = None,
                (b',', _) => {}
                (b'{' | b'#', _) if byte == b'{' || syntax == Syntax::Edn => {
                    let parse = if syntax == Syntax::Json { json::parse } else { edn::parse };
                    return accept(&parse(&mut cursor, 0)?, line).map_err(Flaw::Malformed);
                }
                _ => return Err(cursor.expected("a record that begins with {")),
            }
            cursor.at += 1;
            Ok(())
        });
        let (at, lines) = (cursor.at, cursor.lines);
        match outcome {
            Ok(()) => text.consume(at, lines),
            Err(Flaw::Malformed(cause)) => return Err(Stop::Malformed { line, cause }),
            Err(Flaw::Unfinished) => {
                if in_record || syntax == Syntax::Json {
                    text.consume(blank, blank_lines);
                }
                if !text.extend()? {
                    return finish(text, in_record, list);
                }
            }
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
