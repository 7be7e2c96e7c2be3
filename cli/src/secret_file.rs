//! Files that hold one secret. Errors name the file and never quote it.

use std::path::{Path, PathBuf};

use disco_proto::{secret, text};

use crate::failure::Failure;

const MAX_BYTES: usize = 1 << 20;

/// An empty variable counts as unset.
pub fn path_in(variable: &str) -> Option<PathBuf> {
    std::env::var_os(variable).filter(|path| !path.is_empty()).map(PathBuf::from)
}

pub fn read<T>(flag: &str, path: &Path, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, Failure> {
    let parsed = text::read(path, MAX_BYTES).and_then(|text| parse(&text));
    parsed.map_err(|why| Failure::Refused(format!("cannot use {flag} {path:?}: {why}")))
}

/// Parses the only line that is not blank or a comment.
pub fn read_line<T>(
    flag: &str,
    path: &Path,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<T, Failure> {
    read(flag, path, |text| match secret::lines(text).collect::<Vec<_>>()[..] {
        [] => Err("it is empty".to_owned()),
        [(_, line)] => parse(line),
        [_, (number, _), ..] => Err(format!("it must have one line, and line {number} is a second")),
    })
}

pub fn read_pem<T>(flag: &str, path: &Path, check: fn(&str) -> Result<T, String>) -> Result<String, Failure> {
    read(flag, path, |pem| check(pem).map(|_| pem.to_owned()))
}
