//! Reads the records of etcd's API, which `docs/check/etcd.md` defines.

use disco_text::records::{Datum, Kind};
use serde_json::Value;

use super::typed::Parsed;
use crate::etcd::{Located, Record};
use crate::history::{History, short_line};

pub fn add(history: &mut History, record: &Datum, line: u64) -> Parsed<()> {
    let record: Record = serde_json::from_value(value(record)?)
        .map_err(|error| format!("a bad record of etcd's API: {}", error.to_string().escape_debug()))?;
    let source = history.sources.len().saturating_sub(1);
    history.etcd.push(Located { record, source, line: short_line(line) });
    Ok(())
}

fn value(datum: &Datum) -> Parsed<Value> {
    Ok(match (datum, datum.kind()) {
        (Datum::Nil, _) => Value::Null,
        (Datum::Bool(truth), _) => Value::Bool(*truth),
        (Datum::Number(text), _) => text.parse().map_or(Value::Null, Value::Number),
        (_, Some(Kind::Map)) => {
            let pairs = datum.pairs()?;
            let fields = pairs.iter().map(|[name, field]| Ok((name.text().into_owned(), value(field)?)));
            Value::Object(fields.collect::<Parsed<_>>()?)
        }
        (_, Some(_)) => Value::Array(datum.items().map(|item| value(&item)).collect::<Parsed<_>>()?),
        (_, None) => datum.text().into(),
    })
}
