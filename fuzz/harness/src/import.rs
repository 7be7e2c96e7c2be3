//! A text file, as `disco import --dry-run` reads it.

use std::fs;

use disco_transfer::{Error, Import, Options};
use tempfile::NamedTempFile;

use crate::text::{assert_printable, sometimes_in_utf16};

pub fn decode(data: &[u8]) -> bool {
    let file = NamedTempFile::new().unwrap();
    let count = |data: &[u8], options: &Options| {
        fs::write(&file, data).unwrap();
        match Import::open(file.path(), options.clone()).unwrap().check(&|_| {}) {
            Ok(summary) => Ok((summary.records, summary.duplicates)),
            Err(Error::Refused(message)) => Err(message),
            Err(other) => panic!("bad input must be refused, and this is {other:?}"),
        }
    };
    let bare = Options { no_header: true, no_quotes: data.len().is_multiple_of(3), ..Options::default() };
    let [usual, _] = [Options::default(), bare].map(|options| {
        let outcome = count(data, &options).inspect_err(|message| assert_printable(message));
        if let Some(encoded) = sometimes_in_utf16(data) {
            assert_eq!(count(&encoded, &options), outcome, "the encoding changed the result");
        }
        outcome
    });
    usual.is_ok_and(|(records, _)| records > 0)
}
