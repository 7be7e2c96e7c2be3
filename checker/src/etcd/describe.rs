//! Puts records and violations into words.

use disco_text::quote;
use itertools::Itertools;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Breach, Located, Response};
use crate::history::History;
use crate::report::{Entry, Violation};

/// Of a request or a response. The file has the rest.
const SHOWN_CHARS: usize = 160;

pub fn violation(history: &History, Breach { kind, detail, records }: Breach) -> Violation {
    let place = match records[0].namespace.as_str() {
        "" => "etcd's API".into(),
        namespace => format!("etcd's API in {}", quote::name(namespace.as_bytes())),
    };
    let records =
        records.into_iter().sorted_by_key(|record| record.start).dedup_by(|a, b| std::ptr::eq(*a, *b));
    let witness = records.map(|record| entry(history, record)).collect();
    Violation::of_etcd(place, witness).named(kind, &detail)
}

fn entry(history: &History, record: &Located) -> Entry {
    let response = match &record.response {
        // Their revisions are what a reader looks for.
        Response::Events(events) => {
            json!({"events": events.iter().map(|it| format!("{}@{}", it.kv.key, it.kv.mod_revision)).collect_vec()})
        }
        response => json!(response),
    };
    let revision = if record.revision == 0 { String::new() } else { format!(" @{}", record.revision) };
    Entry {
        number: 0,
        label: None,
        file: history.sources[record.source].name.clone(),
        line: record.line,
        client: quote::name(record.client.as_bytes()),
        operation: format!("{} → {}{revision}", short(&json!(record.request)), short(&response)),
        start: record.start,
        end: (record.response != Response::Unknown).then_some(record.end),
    }
}

/// Names the first field in which what was `told` is not `right`.
pub fn difference<T: Serialize>(name: &str, told: &T, right: &T) -> String {
    first_difference(name.into(), &json!(told), &json!(right))
}

fn first_difference(path: String, told: &Value, right: &Value) -> String {
    let inner = match (told, right) {
        // Two kinds of response have no field in common.
        (Value::Object(a), Value::Object(b)) if a.keys().any(|name| b.contains_key(name)) => {
            let name = a.keys().chain(b.keys()).find(|&name| told[name] != right[name]);
            name.map(|name| (format!("{path}.{name}"), &told[name], &right[name]))
        }
        (Value::Array(a), Value::Array(b)) => {
            let at = (0..a.len().max(b.len())).find(|&at| told[at] != right[at]);
            at.map(|at| (format!("{path}[{at}]"), &told[at], &right[at]))
        }
        _ => None,
    };
    match inner {
        Some((path, told, right)) => first_difference(path, told, right),
        None => format!("{path} is {}, and should be {}", short(told), short(right)),
    }
}

fn short(value: &Value) -> String {
    let text = if value.is_null() { "absent".into() } else { value.to_string() };
    // JSON leaves some characters as they are that can steer a terminal.
    let shown = text.chars().take(SHOWN_CHARS).map(|it| if it.is_control() { '\u{fffd}' } else { it });
    shown.chain(text.chars().nth(SHOWN_CHARS).map(|_| '…')).collect()
}
