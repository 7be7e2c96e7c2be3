//! Histories recorded from other systems, whose verdicts are known. They are not part of this repository.

use std::path::PathBuf;

use disco_checker::{Checker, Verdict};

#[test]
fn recorded_histories_get_their_known_verdicts() {
    let Some(folder) = std::env::var_os("DISCO_HISTORIES").map(PathBuf::from) else {
        return eprintln!("skipped: set DISCO_HISTORIES to a folder of histories with an expected.tsv");
    };
    let table = std::fs::read_to_string(folder.join("expected.tsv")).unwrap();
    let rows: Vec<_> = table.lines().skip(1).map(|row| row.split_once('\t').unwrap()).collect();
    assert!(!rows.is_empty());
    for (file, linearizable) in rows {
        let (_, report) = Checker::new().check_files(&[folder.join(file)]).unwrap();
        let expected = if linearizable == "true" { Verdict::Linearizable } else { Verdict::Violation };
        assert_eq!(report.verdict(), expected, "{file}");
        assert_eq!(report.witness().next().is_some(), expected == Verdict::Violation, "{file}");
    }
}
