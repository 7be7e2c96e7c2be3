//! Files in every format, as people really save them, and files that are wrong.

use std::io::Write;

use disco_checker::{Checker, History, InputError};
use flate2::write::GzEncoder;
use serde_json::{Value, json};

use crate::format_2::records;
use crate::{check, trace, witness_lines};

const TRACE: &str = include_str!("../fixtures/format-1.jsonl");
const TRACE_2: &str = include_str!("../fixtures/format-2.jsonl");
const EDN: &str = include_str!("../fixtures/stale.edn");
const JSON: &str = include_str!("../fixtures/stale.json");
const LOG: &str = include_str!("../fixtures/stale.log");

fn read(bytes: &[u8]) -> Result<Value, InputError> {
    let mut history = History::new();
    history.read("trace", bytes)?;
    let report = Checker::new().check(&history);
    report.write_html(&history, std::io::sink()).unwrap();
    assert!(!report.to_string().contains(|c: char| c.is_control() && c != '\n'));
    Ok(serde_json::from_str(&report.to_json()).unwrap())
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn jepsens_three_formats_tell_the_same_story() {
    for (text, lines) in [(EDN, [2, 6, 10]), (JSON, [2, 5, 9]), (LOG, [1, 4, 8])] {
        let report = check(text);
        assert_eq!(
            json!([&report["linearizable"], &report["operations"], &report["faults"]]),
            json!([false, 4, 1])
        );
        assert_eq!(witness_lines(&report), lines);
    }
}

#[test]
fn the_way_a_file_is_saved_makes_no_difference() {
    for text in [TRACE, TRACE_2, EDN, JSON, LOG] {
        let utf16 =
            |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<_>>();
        let (marked, (head, tail)) = (format!("\u{feff}{text}"), text.as_bytes().split_at(50));
        let variants = [
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(text, u16::to_le_bytes),
            gzip(&utf16(&marked, u16::to_le_bytes)),
            [gzip(head), gzip(tail)].concat(),
            marked.into(),
            text.replace('\n', "\r\n").into(),
            text.replace('\n', "\r").into(),
            text.trim_end().into(),
            format!("{text}\n \t\n\0\0\0").into(),
            text.replace("\"op\":\"put\"", "\"OP\":\"Put\",\"extra\":[{}]")
                .replace("invoke", "INVOKE")
                .into(),
        ];
        for (at, variant) in variants.iter().enumerate() {
            assert_eq!(read(variant).unwrap(), check(text), "variant {at} of\n{text}");
        }
    }
}

#[test]
fn records_and_characters_may_straddle_blocks() {
    let text = trace("put 😀é 0 1; get 😀é 2 3").repeat(5_000).replace('\n', "\r\n") + &trace("get - 4 5");
    let utf16: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [text.as_bytes(), &utf16] {
        assert_eq!(witness_lines(&read(bytes).unwrap()).last(), Some(&10_001));
    }
}

#[test]
fn a_last_line_cut_anywhere_is_a_warning() {
    for text in [TRACE, EDN, JSON, LOG] {
        let text = text.trim_end_matches(['\n', ']']);
        for cut in text.rfind('\n').unwrap() + 3..text.len() {
            let report =
                read(&text.as_bytes()[..cut]).unwrap_or_else(|error| panic!("{error}\n{}", &text[..cut]));
            assert!(report["warnings"][0].as_str().unwrap().contains("cut short"), "{}", &text[..cut]);
            assert_eq!(report["linearizable"], true);
        }
    }
}

#[test]
fn a_malformed_record_is_refused_with_its_line() {
    let good = trace("put 1 0 1");
    let (deep, long) =
        (format!("{{\"a\":{}", "[".repeat(100_000)), format!("{{\"a\":\"{}", "x".repeat(65 << 20)));
    let cases = [
        (good.replace("put", "increment"), "unknown operation \"increment\""),
        (good.replace("\"start\":0", "\"start\":2"), "before \"start\""),
        (good.replace("\"start\":0", "\"start\":0.5"), "whole number"),
        (good.replace("\"start\":0", "\"start\":9223372036854775808"), "64 bits"),
        (good.replace(",\"end\":1", ""), "\"end\" is missing"),
        (good.replace("\"key\"", "\"kee\""), "\"key\" is missing"),
        (good.replace("\"value\"", "\"valu\""), "\"value\" is missing"),
        (good.replace("put", "cas"), "\"expect\" is missing"),
        (good.replace('}', ""), "expected a comma"),
        (trace(r#"put 1 0 1 "format":3"#), "format 3 is not known"),
        (trace(r#"put 1 0 1 "status":"maybe""#), "not \"maybe\""),
        (trace(r#"put 1 0 1 "status":"condition_failed""#), "no condition"),
        (trace(r#"put 1 0 1 "Start":1"#), "given twice"),
        (trace(r#"put - 0 1 "value_base64":"!""#), "not base64"),
        (records("add 0 1 key=n amount=1"), "\"sum\" is missing"),
        (records("add 0 1 key=n amount=9223372036854775808 sum=1"), "a signed 64-bit integer"),
        (
            records(r#"batch 0 1 writes=[{"key":"n","add":1,"sum":1,"value":1}]"#),
            "both \"add\" and \"value\"",
        ),
        (records("count 0 1"), "\"count\" is missing"),
        (records("getrange 0 1 entries=[] reverse=yes"), "true or false"),
        ("a title\n".into(), "found \"a title\""),
        ("{\"client\":\"c\n".into(), "inside a string"),
        (deep, "nested more than 64"),
        (long, "longer than 64 MiB"),
    ];
    for (bad, cause) in cases {
        let error = read(format!("{good}\n{bad}{good}").as_bytes()).unwrap_err();
        assert!(error.to_string().starts_with("trace:3: ") && error.to_string().contains(cause), "{error}");
    }
    assert_eq!(read(&[good.as_bytes(), b"{\"a\":\"caf\xe9\"}\n"].concat()).unwrap_err().line(), Some(2));
    assert_eq!(read(format!("{good}{{\"client\":\n").as_bytes()).unwrap_err().line(), Some(2));
    assert!(read(&gzip(TRACE.as_bytes())[..200]).is_err());
}

#[test]
fn a_jepsen_history_that_we_cannot_read_is_refused_by_name() {
    let cases = [
        (EDN.replace(":cas", ":enqueue"), "trace:6: unknown operation \":enqueue\""),
        (EDN.replace(":cas", ":acquire"), "trace:6: unknown model: \":acquire\" in a history of registers"),
        (EDN.replace("[1 2]", "1"), "trace:6: a cas needs"),
        (EDN.replace(":write", ":append"), "trace:2: unknown model"),
        (LOG.replace("1\t:ok", "7\t:ok"), "trace:5: process \"7\" completes"),
        (LOG.replace("1\t:ok", "one ok"), "trace:5: expected a Jepsen log line"),
        ("INFO  other.program - hello\n".into(), "trace:1: this log has no Jepsen events"),
    ];
    for (text, message) in cases {
        let error = read(text.as_bytes()).unwrap_err().to_string();
        assert!(error.starts_with(message), "{error}");
    }
}

#[test]
fn tuples_name_independent_keys_unless_they_are_a_registers_values() {
    let verdict = |events: &str| check(&events.replace("; ", "\n"))["linearizable"].clone();
    let writes = "0 :invoke :write [:a 1]; 0 :ok :write [:a 1]; 0 :invoke :write [:b 2]; 0 :ok :write [:b 2]";
    let cas = "0 :invoke :cas [:a [1 3]]; 0 :ok :cas [:a [1 3]]";
    assert_eq!(verdict(&format!("{writes}; 1 :invoke :read [:a nil]; 1 :ok :read [:a 1]")), true);
    assert_eq!(verdict(&format!("{writes}; {cas}; 1 :invoke :read [:a nil]; 1 :ok :read [:a 1]")), false);
    assert_eq!(verdict(&format!("{writes}; 1 :invoke :read nil; 1 :ok :read [:a 1]")), false);
}

#[test]
fn traces_join_but_jepsen_files_stay_apart() {
    let verdict = |texts: [&str; 2]| {
        let mut history = History::new();
        texts.iter().for_each(|text| history.read("same name", text.as_bytes()).unwrap());
        Checker::new().check(&history).verdict()
    };
    assert_eq!(verdict([&trace("put 1 0 1"), &trace("get - 2 3")]), disco_checker::Verdict::Violation);
    let other = "0 :invoke :write 1\n0 :info :write 1\n0 :invoke :read nil\n0 :ok :read 1\n";
    assert_eq!(verdict([other, "0 :invoke :read nil\n0 :ok :read 1\n"]), disco_checker::Verdict::Violation);
}

#[test]
fn an_empty_history_is_linearizable_with_a_warning() {
    for text in ["", "\u{feff}\n", "[]", "; nothing", "[{:process :nemesis, :type :info, :f :stop}]"] {
        let report = check(text);
        assert_eq!(report["linearizable"], true);
        assert!(report["warnings"][0].as_str().unwrap().contains("no operations"));
    }
}

#[test]
fn a_damaged_file_gives_a_report_or_an_error_with_a_line() {
    for seed in 0..3_000 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut bytes = [TRACE, EDN, JSON, LOG][rng.usize(..4)].as_bytes().to_vec();
        for _ in 0..rng.usize(1..4) {
            let (at, noise) = (rng.usize(..bytes.len()), b"{}[]()\"\\#:;,-019 \n\r\x1b\xc3");
            bytes[at] = noise[rng.usize(..noise.len())];
        }
        assert!(
            read(&bytes).map_or_else(|error| error.line().is_some(), |report| report.is_object()),
            "seed {seed}"
        );
    }
}

#[test]
fn a_log_may_have_any_of_jepsens_prefixes_and_be_cut_inside_one() {
    for prefix in [
        "INFO  jepsen.util - ",
        "INFO [2024-01-01 12:00:00,000] jepsen worker 0 - jepsen.print ",
        "2024-01-01 12:00:00,000{GMT}\tINFO\t[jepsen worker 0] jepsen.print: ",
        "2020-01-01 12:00:00,000{GMT}\tINFO\t[jepsen worker 0] jepsen.util: ",
    ] {
        let events = ["0 :invoke :write 1", "0 :ok :write 1", "0 :invoke :read nil", "0 :ok :read nil"];
        let text = events.map(|event| format!("{prefix}{event}")).join("\n");
        assert_eq!(check(&text)["linearizable"], false, "{text}");
        for end in text.rfind('\n').unwrap() + 2..text.len() {
            let report = read(&text.as_bytes()[..end]).unwrap();
            assert_eq!(report["linearizable"], true, "{}", &text[..end]);
            assert_eq!(report["warnings"].as_array().unwrap().len(), 1, "{}", &text[..end]);
        }
    }
}
