//! A history in any format that `disco check` reads, and the check and reports of what was read.

use std::io::{self, Write};
use std::time::Duration;

use disco_checker::{Checker, History, Initial};
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::text::{assert_printable, plain, sometimes_in_utf16};

const CHECK_TIMEOUT: Duration = Duration::from_millis(100);

pub fn decode(data: &[u8]) -> bool {
    let history = read(data);
    if let Some(encoded) = encoded_otherwise(data) {
        let outcome =
            |history: &Result<History, _>| history.as_ref().map(History::len).map_err(String::clone);
        assert_eq!(outcome(&read(&encoded)), outcome(&history), "the encoding changed the result");
    }
    let Ok(history) = history else { return false };
    let initial = if data.len().is_multiple_of(3) { Initial::Unknown } else { Initial::Absent };
    let report = Checker::new().initial(initial).timeout(CHECK_TIMEOUT).check(&history);
    serde_json::from_str::<serde_json::Value>(&report.to_json()).unwrap();
    assert_printable(&report.to_string());
    report.write_html(&history, io::sink()).unwrap();
    !history.is_empty()
}

fn read(data: &[u8]) -> Result<History, String> {
    let mut history = History::new();
    let read = history.read("fuzzed", data).map_err(|error| error.to_string());
    read.inspect_err(|message| assert_printable(message)).map(|()| history)
}

/// For some inputs, the same text in gzip or UTF-16. The fuzzer would rarely build either.
fn encoded_otherwise(data: &[u8]) -> Option<Vec<u8>> {
    if !data.len().is_multiple_of(16) {
        return sometimes_in_utf16(data);
    }
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(plain(data)?.as_bytes()).and_then(|()| gzip.finish()).ok()
}
