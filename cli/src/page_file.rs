//! The file that `--html` names.

use std::path::{Path, PathBuf};

use crate::failure::Failure;

const DATA_EXTENSIONS: [&str; 7] = ["jsonl", "json", "edn", "log", "gz", "csv", "tsv"];

/// Refuses a page that would replace an input, or a file that looks like one.
pub fn refuse_overwriting(page: &Path, what: &str, inputs: &[PathBuf]) -> Result<(), Failure> {
    let Ok(target) = page.canonicalize() else { return Ok(()) };
    // `--html *.jsonl` makes the first trace the page, and it is then not among the inputs.
    let is_data = page
        .extension()
        .is_some_and(|end| DATA_EXTENSIONS.iter().any(|known| end.eq_ignore_ascii_case(known)));
    if is_data || inputs.iter().any(|input| input.canonicalize().is_ok_and(|input| input == target)) {
        return Err(Failure::Refused(format!("--html would overwrite {what} {page:?}; name another file")));
    }
    Ok(())
}
