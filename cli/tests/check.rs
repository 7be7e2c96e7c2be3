//! `disco check` as a script sees it: exit codes, stdout and stderr.

use std::io::Write;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

const WRITES: &str = r#"{"client":"a","op":"put","key":"k","value":"1","start":0,"end":1000}
{"client":"a","op":"put","key":"k","value":"2","start":5000,"end":6000}
"#;
const STALE_READ: &str = r#"{"client":"b","op":"get","key":"k","value":"1","start":16000,"end":17000}
"#;

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("writes.jsonl"), WRITES).unwrap();
        std::fs::write(folder.path().join("read.jsonl"), STALE_READ).unwrap();
        Self(folder)
    }

    fn spawn(&self, arguments: &str) -> Child {
        let mut command = Command::new(env!("CARGO_BIN_EXE_disco"));
        command.arg("check").args(arguments.split_whitespace()).current_dir(self.0.path());
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
    }

    /// The exit code, stdout and stderr.
    fn check(&self, arguments: &str, stdin: &str) -> (i32, String, String) {
        let mut child = self.spawn(arguments);
        child.stdin.take().unwrap().write_all(stdin.as_bytes()).unwrap();
        let output = child.wait_with_output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
    }

    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.0.path().join(name)).unwrap()
    }
}

#[test]
fn a_violation_is_exit_1_with_a_witness_across_files() {
    let (code, out, errors) = Folder::new().check("writes.jsonl read.jsonl", "");
    assert_eq!((code, errors.as_str()), (1, ""));
    assert!(out.starts_with("not linearizable: 3 operations on 1 key\n"), "{out}");
    assert!(
        ["writes.jsonl:1", "writes.jsonl:2", "read.jsonl:1"].iter().all(|place| out.contains(place)),
        "{out}"
    );
}

#[test]
fn json_has_the_promised_fields() {
    let (code, out, _) = Folder::new().check("--json writes.jsonl -", STALE_READ);
    let report: Value = serde_json::from_str(&out).unwrap();
    let fields = ["linearizable", "operations", "safe", "regular", "atomic", "gamma_ns", "delta_ns"];
    assert_eq!(
        json!(fields.map(|field| &report[field])),
        json!([false, 3, false, false, false, 4000, 10000])
    );
    assert_eq!((code, &report["anomalies"]["stale_read"]), (1, &json!(1)));
}

#[test]
fn options_change_the_verdict() {
    let folder = Folder::new();
    let cases = [
        ("writes.jsonl", 0),
        ("read.jsonl", 1),
        ("read.jsonl --initial UNKNOWN", 0),
        ("writes.jsonl read.jsonl --skew 2us", 0),
        ("writes.jsonl read.jsonl --skew -2us", 1),
        ("writes.jsonl --skew 2", 2),
        ("writes.jsonl --memory-limit 1KiB", 3),
    ];
    for (arguments, code) in cases {
        assert_eq!(folder.check(arguments, "").0, code, "{arguments}");
    }
}

#[test]
fn bad_input_is_exit_2_and_a_cut_line_is_a_warning() {
    let folder = Folder::new();
    let (code, out, errors) = folder.check("--json", &format!("{WRITES}oops\n"));
    assert!(code == 2 && out.is_empty() && errors.starts_with("disco: stdin:3: "), "{errors}");
    let (code, _, errors) = folder.check("nowhere.jsonl", "");
    assert!(code == 2 && errors.contains("nowhere.jsonl: cannot open"), "{errors}");
    let (code, _, errors) = folder.check("", &format!("{WRITES}{}", &STALE_READ[..30]));
    assert!(code == 0 && errors.starts_with("disco: warning: stdin:3: "), "{errors}");
}

#[test]
fn the_timeout_holds_while_stdin_stays_open() {
    let mut child = Folder::new().spawn("--json --timeout 100ms");
    let _open = child.stdin.take();
    let output = child.wait_with_output().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!((output.status.code(), report.get("linearizable")), (Some(3), Some(&Value::Null)));
}

#[test]
fn a_closed_pipe_keeps_the_verdict() {
    let mut child = Folder::new().spawn("-");
    drop(child.stdout.take());
    child.stdin.take().unwrap().write_all(STALE_READ.as_bytes()).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), output.stderr), (Some(1), Vec::new()));
}

#[test]
fn an_anomaly_of_jepsens_transactions_is_named_with_its_cycle() {
    let (code, out, _) = Folder::new().check("", include_str!("../../checker/tests/fixtures/write-skew.edn"));
    assert!(code == 1 && out.contains(": G2: ") && out.contains("T2 → T1  rw: "), "{out}");
}

#[test]
fn the_page_is_written_but_never_over_a_history() {
    let folder = Folder::new();
    assert_eq!(folder.check("--html page.html writes.jsonl read.jsonl", "").0, 1);
    assert!(folder.read("page.html").contains("read.jsonl:1"));
    assert_eq!(folder.check("--html writes.jsonl read.jsonl", "").0, 2);
    assert_eq!(folder.read("writes.jsonl"), WRITES);
}
