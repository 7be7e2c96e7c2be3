//! A text file, as `disco import --dry-run` reads it.

use std::path::Path;

use disco_transfer::{Error, Import, Options};

use crate::text::{assert_printable, read_as_file};

pub fn decode(data: &[u8]) -> bool {
    let bare = Options { no_header: true, no_quotes: data.len().is_multiple_of(3), ..Options::default() };
    let [usual, _] = [Options::default(), bare].map(|options| {
        read_as_file(data, |file| count(file, &options)).inspect_err(|message| assert_printable(message))
    });
    usual.is_ok_and(|(records, _)| records > 0)
}

fn count(file: &Path, options: &Options) -> Result<(u64, u64), String> {
    match Import::open(file, options.clone()).unwrap().check(&|_| {}) {
        Ok(summary) => Ok((summary.records, summary.duplicates)),
        Err(Error::Refused(message)) => Err(message),
        Err(other) => panic!("bad input must be refused, and this is {other:?}"),
    }
}
