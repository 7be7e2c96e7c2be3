//! Reads records from text: JSON, CSV or TSV, in whatever way it was saved.

mod options;
mod shape;
mod table;
#[cfg(test)]
mod tests;

use std::io::Read;

use disco_text::quote::quote;
use disco_text::records::{Cursor, Records, Syntax, json};
use disco_text::table::{Top, is_blank};
use disco_text::{NOT_TEXT, Text, first_line};

pub use self::options::{Column, Format, Options, Separator};
pub use self::shape::{Shape, Sink};
use self::table::Layout;
use crate::limits::{MAX_RECORD_BYTES, SAMPLE_BYTES, within_limits};
use crate::{Error, json_lines, lifetime};

/// Hands `sink` every record up to the first bad one. Each is within the limits of a key and a value.
pub(crate) fn read(input: impl Read, options: &Options, sink: Sink) -> Result<Shape, Error> {
    let (encoding, record_bytes) = (options.encoding.unwrap_or_default(), MAX_RECORD_BYTES);
    let mut text = Text::open(input, disco_text::Options { encoding, record_bytes, may_be_cut: false })?;
    while text.line <= options.skip_lines && text.next_line()?.is_some() {}
    let shape = match sample(&mut text, options)? {
        None => read_json(&mut text, options, sink),
        Some(layout) => table::read(&mut text, &layout, options, sink),
    }?;
    let (encoding, guessed) = text.encoding().unzip();
    Ok(Shape { encoding, guessed_encoding: guessed == Some(true), ..shape })
}

/// Reads only as much as it takes to find a table, or `None` for JSON, so that a slow pipe is not held up.
fn sample(text: &mut Text, options: &Options) -> Result<Option<Layout>, Error> {
    loop {
        let sample = &text.rest()[..text.rest().floor_char_boundary(SAMPLE_BYTES)];
        let (is_full, is_binary) = (text.rest().len() >= SAMPLE_BYTES, sample.contains('\0'));
        let is_last = is_full || text.is_all_read();
        match detect(sample, !is_full && text.has_ended(), text.line, options) {
            Ok(Some(table)) if is_last || options.names_a_column() => return Ok(Some(table)),
            Ok(None) if is_last || opens_an_object(sample) => return Ok(None),
            Err(_) if is_last && is_binary => return Err(disco_text::Error::Foreign(NOT_TEXT).into()),
            // A fault that cut the sample short is the likelier cause.
            Err(error) if is_full || is_last && !text.extend()? => return Err(error),
            _ => drop(text.extend()?),
        }
    }
}

/// The text from the first record on, if it is JSON.
fn past_bracket(sample: &str) -> &str {
    let start = sample.trim_ascii_start();
    start.strip_prefix('[').unwrap_or(start).trim_ascii_start()
}

fn opens_an_object(sample: &str) -> bool {
    past_bracket(sample).strip_prefix('{').is_some_and(|inside| inside.trim_ascii_start().starts_with('"'))
}

fn detect(sample: &str, whole: bool, line: u64, options: &Options) -> Result<Option<Layout>, Error> {
    let table = || Layout::find(sample, whole, line, options).map(Some);
    match options.format {
        Some(Format::JsonLines) => Ok(None),
        // No records, whatever it was meant to be.
        _ if whole && is_blank(sample) => Ok(None),
        None if options.is_for_a_table() && opens_an_object(sample) => table().map_err(|_| {
            Error::Refused(format!("it is JSON, and the flags are for a table; {}", json_lines::RESHAPE))
        }),
        _ if options.is_for_a_table() => table(),
        _ if opens_an_object(sample) => Ok(None),
        _ if past_bracket(sample).starts_with(['{', ']']) => table().or(Ok(None)),
        _ => table().map_err(|error| text_above_json(sample, line).unwrap_or(error)),
    }
}

/// It may be a comment, or what is left of a record, so it is not passed over unasked.
fn text_above_json(sample: &str, line: u64) -> Option<Error> {
    let is_record = |(_, text): &(u64, &str)| {
        json::parse(&mut Cursor::new(past_bracket(text)), 0)
            .is_ok_and(|record| json_lines::parse(&record).is_ok())
    };
    let (line, _) = Top::of(sample, line).lines.into_iter().find(is_record)?;
    Some(Error::Refused(format!(
        "JSON starts at line {line}, below {}; pass --skip-lines {} to leave that out",
        quote(first_line(sample.trim_ascii_start()).as_bytes()),
        line - 1
    )))
}

fn read_json(text: &mut Text, options: &Options, sink: Sink) -> Result<Shape, Error> {
    let opening = first_line(text.rest().trim_ascii_start()).trim_ascii_end();
    let format = if opening == "{" || opening.starts_with('[') { "JSON" } else { "JSON Lines" };
    let mut records = Records::new(Syntax::Json);
    while records.read_some(text, |record, line| {
        let at_line = |cause| Error::at_line(line, cause);
        let ([key, value], ttl) = json_lines::parse(record).map_err(at_line)?;
        within_limits(&key, &value).map_err(at_line)?;
        sink(&key, &value, lifetime::of_field(ttl.filter(|_| !options.drop_ttl)).map_err(at_line)?)
    })? {}
    match records.list {
        _ if records.in_record => Err(Error::at_line(text.line, "the record is cut short")),
        Some((_, line)) => Err(Error::at_line(line, "the array is never closed; is the file cut short?")),
        None => Ok(Shape { format, ..Shape::default() }),
    }
}
