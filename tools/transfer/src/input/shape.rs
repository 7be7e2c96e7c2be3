//! What reading gives: each record as it comes, and at the end how the input was understood.

use std::fmt;
use std::time::Duration;

use crate::Error;

/// Takes each key, value and lifetime, in the order of the input.
pub type Sink<'a> = &'a mut dyn FnMut(&[u8], &[u8], Option<Duration>) -> Result<(), Error>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Shape {
    pub format: &'static str,
    /// `None` for UTF-8.
    pub encoding: Option<&'static str>,
    /// Whether nothing but its bytes spoke for the encoding.
    pub guessed_encoding: bool,
    /// Lines of text above the header.
    pub titles: usize,
    /// Whether the header has spaces around the wanted columns, as the cells below it then may.
    pub padded: bool,
    /// The line of a row that only its place made the header, and its quoted cell in the keys' column.
    pub presumed_header: Option<(u64, String)>,
}

impl fmt::Display for Shape {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.format)?;
        self.encoding.map_or(Ok(()), |encoding| write!(formatter, " in {encoding}"))
    }
}
