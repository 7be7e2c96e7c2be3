//! Reads a transaction from JSON. It refuses what it does not know, since a misspelt condition would not be checked.

use std::collections::BTreeMap;
use std::io::Read;
use std::str::FromStr;

use disco_client::Bytes;
use disco_proto::limits::MAX_BATCH_OPERATIONS;
use disco_proto::v1::{Change, Condition, Transaction, change::Action};
use disco_proto::validate;
use disco_text::records::{self, Datum, Field, Kind, Records, Syntax, given};
use disco_text::{Encoding, Error, Options, Text};

/// The largest transaction fits even if JSON takes six bytes for each of its own.
const MAX_INPUT_BYTES: usize = 32 << 20;

type Parsed<T> = Result<T, String>;

pub struct Request {
    pub transaction: Transaction,
    /// The value that a condition expects, by the condition's index. Its version is yet to be filled in.
    pub expected: BTreeMap<usize, Bytes>,
}

pub fn read(input: impl Read) -> Parsed<Request> {
    only_record(input).map_err(|error| error.to_string())?.ok_or("there is no JSON object")?
}

fn only_record(input: impl Read) -> Result<Option<Parsed<Request>>, Error> {
    let options = Options { encoding: Encoding::default(), record_bytes: MAX_INPUT_BYTES, may_be_cut: false };
    let mut text = Text::open(input, options)?;
    while text.extend()? {}
    let (mut records, mut request) = (Records::new(Syntax::Json), None);
    records.read_some(&mut text, |record, line| match request.replace(parse(record)) {
        Some(_) => Err(Error::at(line, "a second object begins; give one transaction")),
        None => Ok(()),
    })?;
    if records.in_record || records.list.is_some() {
        return Err(Error::at(text.line, "the record is never closed"));
    }
    Ok(request)
}

fn parse(record: &Datum) -> Parsed<Request> {
    let [conditions, reads, writes] = fields(record, ["conditions", "reads", "writes"])?;
    let (conditions, values): (_, Vec<_>) = list(conditions, "conditions", condition)?.into_iter().unzip();
    let (reads, changes) = (list(reads, "reads", key_to_read)?, list(writes, "writes", change)?);
    Ok(Request {
        transaction: Transaction { conditions, reads, changes, ..Transaction::default() },
        expected: values.into_iter().enumerate().filter_map(|(index, value)| Some((index, value?))).collect(),
    })
}

/// With the value that it expects, if any.
fn condition(item: &Datum) -> Parsed<(Condition, Option<Bytes>)> {
    let [plain, encoded, if_version, if_absent, expect, expect_base64] =
        fields(item, ["key", "key_base64", "if_version", "if_absent", "expect", "expect_base64"])?;
    let (key, version) = (key(plain, encoded)?, integer(if_version, "if_version", "an unsigned")?);
    let if_absent = match given(if_absent) {
        None => false,
        Some(Datum::Bool(truth)) => *truth,
        Some(other) => return Err(format!("\"if_absent\" must be true or false, not {}", other.shown())),
    };
    let value = string(expect, expect_base64, "expect")?;
    match (version, if_absent, expect.or(expect_base64)) {
        (Some(_), false, None) | (None, true, None) | (None, false, Some(_)) => {
            Ok((Condition { key, version }, value))
        }
        _ => Err(r#"give exactly one of "if_version", "if_absent":true and "expect""#.to_owned()),
    }
}

fn key_to_read(item: &Datum) -> Parsed<Bytes> {
    let [plain, encoded] = match item.kind() {
        Some(Kind::Map) => fields(item, ["key", "key_base64"])?,
        _ => [Some(item), None],
    };
    key(plain, encoded)
}

fn change(item: &Datum) -> Parsed<Change> {
    let [plain, encoded, value, value_base64, ttl_ms, add] =
        fields(item, ["key", "key_base64", "value", "value_base64", "ttl_ms", "add"])?;
    let key = key(plain, encoded)?;
    let action = match (string(value, value_base64, "value")?, integer(add, "add", "a signed")?) {
        (Some(value), None) => Action::Put(value),
        (None, Some(amount)) => Action::Add(amount),
        (None, None) if value.is_some() => Action::Delete(true),
        _ => return Err(r#"give exactly one of "value", which is null to delete, and "add""#.to_owned()),
    };
    let change = Change { key, action: Some(action), ttl_ms: integer(ttl_ms, "ttl_ms", "an unsigned")? };
    // Checked alone, so that a refusal names its place in the list.
    let alone = Transaction { changes: vec![change.clone()], ..Transaction::default() };
    validate::transaction(&alone).map(|_| change).map_err(|refusal| refusal.message)
}

/// The field of each name, in any letter case.
fn fields<'a, const N: usize>(record: &'a Datum, names: [&str; N]) -> Parsed<[Field<'a>; N]> {
    let mut found = [None; N];
    for [name, value] in record.pairs()? {
        let place = name.word().and_then(|word| names.iter().position(|&known| known == word));
        let unknown = || format!("the field {} is unknown; here go {}", name.shown(), names.join(", "));
        if found[place.ok_or_else(unknown)?].replace(value).is_some() {
            return Err(format!("the field {} is given twice", name.shown()));
        }
    }
    Ok(found)
}

fn list<T>(field: Field, name: &str, parse: fn(&Datum) -> Parsed<T>) -> Parsed<Vec<T>> {
    let Some(list) = given(field) else { return Ok(Vec::new()) };
    if list.kind() != Some(Kind::List) {
        return Err(format!("\"{name}\" must be a list, not {}", list.shown()));
    }
    let items = list.items().enumerate().map(|(index, item)| match index < MAX_BATCH_OPERATIONS {
        true => parse(&item).map_err(|cause| format!("{name}[{index}]: {cause}")),
        false => Err(format!("there are more {name} than the limit of {MAX_BATCH_OPERATIONS}")),
    });
    items.collect()
}

fn key(plain: Field, encoded: Field) -> Parsed<Bytes> {
    let key = string(plain, encoded, "key")?.ok_or("the key is missing")?;
    validate::key(&key).map(|()| key).map_err(|refusal| refusal.message)
}

/// A plain whole number stands for its digits. The spelling of any other may not have survived its writer.
fn string(plain: Field, encoded: Field, name: &str) -> Parsed<Option<Bytes>> {
    let is_exact = |datum: &&Datum| match datum {
        Datum::Number(digits) => digits.parse::<i64>().is_ok_and(|number| number.to_string() == *digits),
        other => matches!(other, Datum::Text(_) | Datum::Nil),
    };
    if let Some(other) = plain.into_iter().chain(encoded).find(|datum| !is_exact(datum)) {
        return Err(format!("\"{name}\" must be a string, and {} was written without quotes", other.shown()));
    }
    Ok(records::bytes(plain, encoded, name)?.map(|bytes| bytes.into_owned().into()))
}

/// It may be in quotes, where tools put integers that a double cannot hold.
fn integer<T: FromStr + TryFrom<i64>>(field: Field, name: &str, kind: &str) -> Parsed<Option<T>> {
    let parse = |datum: &Datum| {
        let number = datum.integer().or_else(|| datum.name()?.parse().ok());
        number.ok_or_else(|| format!("\"{name}\" must be {kind} 64-bit integer, not {}", datum.shown()))
    };
    given(field).map(parse).transpose()
}
