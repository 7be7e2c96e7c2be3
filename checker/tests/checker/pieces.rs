//! Long traces, which are read in pieces on every core.

use disco_checker::History;
use serde_json::Value;

use crate::check;
use crate::simulated::{FAULTY, text_of};
use crate::simulation::Workload;

/// Over 1 MiB, with every kind of record.
fn long_trace(seed: u64) -> String {
    let kinds = if seed < 2 { 5 } else { 8 };
    let text =
        text_of(Workload { seed, operations: 9_000, keys: 300, kinds, stale_reads: seed % 2, ..FAULTY });
    assert!(text.len() > 1 << 20);
    text
}

#[test]
fn a_trace_read_in_pieces_equals_one_read_whole() {
    for seed in 0..4 {
        // A list is never cut into pieces.
        let text = long_trace(seed);
        assert_eq!(check(&text), check(&format!("[{text}]")), "seed {seed}");
    }
}

#[test]
fn records_that_span_lines_are_not_cut_apart() {
    let text = long_trace(1);
    let spread = text.replace(r#"[{"#, "[\n{").replace("},{", "},\n{").replace("}]", "}\n]");
    assert!(spread.lines().count() > text.lines().count() + 1_000);
    let summary = |report: Value| ["linearizable", "operations"].map(|field| report[field].clone());
    assert_eq!(summary(check(&spread)), summary(check(&text)));
}

#[test]
fn an_error_in_a_late_piece_has_its_line() {
    let text = long_trace(0);
    for line in [4_000, 6_500, 8_999] {
        for bad in [r#"{"op":"increment"}"#, r#"{"op" "put"}"#, "]"] {
            let mut lines: Vec<_> = text.lines().collect();
            lines[line - 1] = bad;
            let error = History::new().read("trace", lines.join("\r\n").as_bytes()).unwrap_err();
            assert_eq!(error.line(), Some(line as u64), "{error}");
        }
    }
}
