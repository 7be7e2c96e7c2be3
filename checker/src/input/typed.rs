//! Reads the fields of a trace's records as the types that they must have.

use std::borrow::Cow;

use disco_text::records::{Datum, Field, Kind, given};

use crate::history::EARLIEST;

pub type Parsed<T> = Result<T, String>;

pub fn required<T>(field: Option<T>, name: &str) -> Parsed<T> {
    field.ok_or_else(|| format!("the field \"{name}\" is missing"))
}

#[inline(always)]
pub fn typed<'a, T>(
    field: Field<'a>,
    name: &str,
    kind: &str,
    get: impl Fn(&'a Datum) -> Option<T>,
) -> Parsed<Option<T>> {
    let wrong = |datum: &Datum| format!("\"{name}\" must be {kind}, not {}", datum.shown());
    given(field).map(|datum| get(datum).ok_or_else(|| wrong(datum))).transpose()
}

#[inline(always)]
pub fn time(field: Field, name: &str) -> Parsed<Option<i64>> {
    let kind = "a whole number of nanoseconds that fits in 64 bits, without quotes";
    typed(field, name, kind, |datum| datum.integer().filter(|&time| time != EARLIEST))
}

#[inline(always)]
pub fn unsigned(field: Field, name: &str) -> Parsed<Option<u64>> {
    // JSON made from protocol buffers puts 64-bit integers in quotes.
    typed(field, name, "an unsigned 64-bit integer", |datum| {
        datum.integer().or_else(|| datum.name()?.parse().ok())
    })
}

pub fn signed(field: Field, name: &str) -> Parsed<Option<i64>> {
    typed(field, name, "a signed 64-bit integer", |datum| {
        datum.integer().or_else(|| datum.name()?.parse().ok())
    })
}

#[inline(always)]
pub fn flag(field: Field, name: &str) -> Parsed<Option<bool>> {
    let truth = |datum: &Datum| if let Datum::Bool(truth) = datum { Some(*truth) } else { None };
    typed(field, name, "true or false", truth)
}

/// The items of a field that must be there, though it may be null.
pub fn list<'a>(field: Field<'a>, name: &str) -> Parsed<impl Iterator<Item = Cow<'a, Datum<'a>>> + use<'a>> {
    typed(field, name, "a list", |datum| datum.kind().filter(|&kind| kind == Kind::List))?;
    Ok(required(field, name)?.items())
}

/// One key in how many a record lists.
pub fn sample(field: Field) -> Parsed<u64> {
    match unsigned(field, "sample")? {
        Some(0) => Err("\"sample\" must be at least 1".into()),
        sample => Ok(sample.unwrap_or(1)),
    }
}
