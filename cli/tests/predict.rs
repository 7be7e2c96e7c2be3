//! `disco predict` as a script sees it.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

/// The exit code, stdout and stderr.
fn predict(folder: &Path, arguments: &str) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_disco"));
    let output = command.arg("predict").args(arguments.split(' ')).current_dir(folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

#[test]
fn a_file_of_latencies_gives_json_and_a_page() {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("lab.csv"), "W,A,R,S\n1,0.5,0.25,2\n9\n").unwrap();
    let common = "--n 3 --r 1 --w 1 --k 2 --t 7.5ms --latency lab.csv --trials 2000 --probability 0.9";
    let (code, out, errors) = predict(folder.path(), &format!("{common} --json --html out.html"));
    assert_eq!((code, errors.as_str()), (0, ""));
    let found: Value = serde_json::from_str(&out).unwrap();
    assert_eq!([&found["t_visibility_ms"], &found["consistent_at_t"]], [7.25, 1.0]);
    assert!((found["within_k_versions"].as_f64().unwrap() - 5.0 / 9.0).abs() < 1e-12);
    assert!(fs::read_to_string(folder.path().join("out.html")).unwrap().contains("<polyline"));
    assert!(predict(folder.path(), common).1.contains("55.56%"));

    assert_eq!(predict(folder.path(), &format!("{common} --html ./lab.csv")).0, 2);
    assert!(fs::read_to_string(folder.path().join("lab.csv")).unwrap().starts_with("W,A"));
}

#[test]
fn a_sweep_keeps_the_names_that_scripts_rely_on() {
    let out = predict(Path::new("."), "--n 3 --sweep --latency wan --trials 1000 --json").1;
    let found: Value = serde_json::from_str(&out).unwrap();
    let question = "n k t_ms writes_per_read probability warnings latency trials seed min_w";
    let figures = "r w strict quorum_miss within_k_versions within_k_versions_at_t monotonic_reads
        strict_monotonic_reads consistent_at_commit consistent_at_t consistent_at_t_bound t_visibility_ms
        read_latency_ms write_latency_ms intervals";
    let row = &found["sweep"][0];
    for (object, names) in [(&found, question), (&found, figures), (row, figures), (row, "meets_goal")] {
        names
            .split_whitespace()
            .for_each(|name| assert!(object.get(name).is_some(), "no {name} in {object}"));
    }
}

#[test]
fn impossible_settings_are_exit_2() {
    let folder = tempfile::tempdir().unwrap();
    for (arguments, cause) in [
        ("--n 3 --r 4 --w 1", "R must be from 1 to N = 3"),
        ("--n 3 --r 1 --w 0", "W must be from 1 to N = 3"),
        ("--n 0 --r 1 --w 1", "N must be"),
        ("--n 1001 --r 1 --w 1", "N must be"),
        ("--n 3 --r 1", "--w"),
        ("--n 3 --r 1 --w 1 --k 0", "k must be"),
        ("--n 3 --r 1 --w 1 --t 2days", "t must be"),
        ("--n 3 --r 1 --w 1 --probability 1", "probability must be"),
        ("--n 3 --r 1 --w 1 --probability NaN", "probability must be"),
        ("--n 3 --r 1 --w 1 --writes-per-read -1", "writes per read"),
        ("--n 3 --r 1 --w 1 --latency wan --trials 0", "trials must be"),
        ("--n 100 --r 1 --w 1 --latency wan --trials 10000001", "trials must be from 1 to 10000000"),
        ("--n 3 --r 1 --w 1 --latency lan", "neither a file nor a latency model"),
        ("--n 3 --r 1 --w 1 --latency w=exp(1ms)", "A has no distribution"),
        ("--n 3 --r 1 --w 1 --latency .", "cannot read it"),
        ("--n 17 --sweep", "at most 16"),
        ("--n 3 --sweep --min-w 4", "the least W must be"),
        ("--n 3 --sweep --r 1", "cannot be used with"),
    ] {
        let (code, out, errors) = predict(folder.path(), arguments);
        assert!(code == 2 && out.is_empty() && errors.contains(cause), "{arguments}: {code} {errors}");
    }
}
