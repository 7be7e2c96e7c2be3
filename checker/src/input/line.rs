//! Reads a trace one line at a time, for a file that is still being written.

use disco_text::records::{Cursor, Flaw, json};

use super::trace;
use crate::history::History;

pub enum BadLine {
    /// It is not JSON, as when it was cut short. None of it was taken.
    Broken(String),
    Invalid(String),
}

/// Returns whether the line held a record.
pub fn add(history: &mut History, bytes: &[u8], line: u64) -> Result<bool, BadLine> {
    let text =
        str::from_utf8(bytes).map_err(|_| BadLine::Broken("this is not UTF-8 or UTF-16 text".into()))?;
    let (mut cursor, mut records) = (Cursor::new(text), Vec::new());
    while let Ok(byte) = cursor.skip_space() {
        let record = match byte {
            b'{' => json::parse(&mut cursor, 0),
            b'[' | b',' | b']' => {
                cursor.at += 1;
                continue;
            }
            _ => Err(cursor.expected("a record that begins with {")),
        };
        records.push(record.map_err(|flaw| match flaw {
            Flaw::Malformed(cause) => BadLine::Broken(cause),
            Flaw::Unfinished => BadLine::Broken("the record does not end on its line".into()),
        })?);
    }
    for record in &records {
        trace::add(history, record, line).map_err(BadLine::Invalid)?;
    }
    if !std::mem::take(&mut history.etcd).is_empty() {
        return Err(BadLine::Invalid(
            "records of etcd's API cannot be followed; check the whole trace".into(),
        ));
    }
    Ok(!records.is_empty())
}
