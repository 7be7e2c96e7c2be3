//! The trace that a run leaves.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::Path;

use serde_json::{Value, json};

use crate::kind::Injected;
use crate::losses::Losses;

/// Of the file. A record that needs a newer one says so itself.
const TRACE_FORMAT: u32 = 1;

/// Writes the faults and the calls of each load to a new file. A write that WRITE mode may lose becomes one of unknown outcome.
pub fn save(path: &Path, faults: &[Injected], loads: &[(&Path, Option<Losses>)]) -> io::Result<()> {
    let mut trace = BufWriter::new(File::create_new(path)?);
    let faults = faults.iter().map(|Injected { kind, target, start, end, .. }| {
        let record =
            json!({"op": "fault", "name": kind.name(), "target": target, "start": start, "end": end});
        (Ok(record.to_string()), None)
    });
    let calls = loads.iter().map(|(file, losses)| Ok(lines(file)?.map(|line| (line, losses.as_ref()))));
    let calls = calls.collect::<io::Result<Vec<_>>>()?;
    for (number, (line, losses)) in faults.chain(calls.into_iter().flatten()).enumerate() {
        let mut line = line?;
        if number == 0 && !line.contains(r#""format":"#) {
            line = line.replacen('{', &format!("{{\"format\":{TRACE_FORMAT},"), 1);
        }
        if let Some(losses) = losses
            && let mut record = serde_json::from_str::<Value>(&line)?
            && losses.may_be_lost(&record)
            && let Some(fields) = record.as_object_mut()
        {
            let version = fields.remove("version");
            (record["status"], record["acknowledged_version"]) = (json!("unknown"), json!(version));
            line = record.to_string();
        }
        writeln!(trace, "{line}")?;
    }
    trace.flush()
}

pub fn lines(file: &Path) -> io::Result<impl Iterator<Item = io::Result<String>>> {
    // A mark names its own line, which the faults would move.
    let is_mark = |line: &io::Result<String>| line.as_ref().is_ok_and(|line| line.contains(r#""op":"mark""#));
    Ok(BufReader::new(File::open(file)?).lines().filter(move |line| !is_mark(line)))
}
