//! What the user says about the input. Everything else is found from its content.

use std::fmt;
use std::str::FromStr;

use disco_text::Encoding;
use disco_text::table::COLUMNS;

use crate::Error;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    JsonLines,
    Csv,
    Tsv,
    LevelDb,
}

#[derive(Clone, Debug, Default)]
pub struct Options {
    pub format: Option<Format>,
    pub encoding: Option<Encoding>,
    pub skip_lines: u64,
    pub separator: Option<Separator>,
    pub key_column: Option<Column>,
    pub value_column: Option<Column>,
    pub no_header: bool,
    pub no_quotes: bool,
    /// Keys get no lifetime, whatever their `ttl_ms`.
    pub drop_ttl: bool,
}

impl Options {
    /// Refuses options that contradict each other.
    pub(crate) fn check(&self) -> Result<(), Error> {
        let is_named = |column: &Option<Column>| matches!(column, Some(Column::Name(_)));
        let cause = match self.format {
            Some(Format::JsonLines | Format::LevelDb) if self.is_for_a_table() => {
                "--delimiter, --key-column, --value-column, --no-header and --no-quotes are only for CSV and TSV"
            }
            Some(Format::LevelDb) if self.encoding.is_some() || self.skip_lines > 0 => {
                "--encoding and --skip-lines are not for a LevelDB directory"
            }
            _ if self.no_header && (is_named(&self.key_column) || is_named(&self.value_column)) => {
                "with --no-header, give --key-column and --value-column as numbers from 1"
            }
            _ if self.no_header && self.key_column.is_some() != self.value_column.is_some() => {
                "with --no-header, give both --key-column and --value-column, or neither"
            }
            _ => return Ok(()),
        };
        Err(Error::Refused(cause.to_owned()))
    }

    pub(super) fn is_for_a_table(&self) -> bool {
        matches!(self.format, Some(Format::Csv | Format::Tsv))
            || self.separator.is_some()
            || self.key_column.is_some()
            || self.value_column.is_some()
            || self.no_header
            || self.no_quotes
    }

    /// The columns of the key and the value.
    pub(super) fn columns(&self) -> [Column; 2] {
        let usual =
            |index, name: &str| if self.no_header { Column::Index(index) } else { Column::Name(name.into()) };
        [
            self.key_column.clone().unwrap_or_else(|| usual(0, "key")),
            self.value_column.clone().unwrap_or_else(|| usual(1, "value")),
        ]
    }

    pub(super) fn names_a_column(&self) -> bool {
        self.columns().iter().any(|column| matches!(column, Column::Name(_)))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Column {
    /// Its cell in the header, in any letter case.
    Name(String),
    /// From 0, though people count from 1.
    Index(usize),
}

impl FromStr for Column {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<usize>() {
            Ok(number @ 1..=COLUMNS) => Ok(Self::Index(number - 1)),
            Ok(_) => Err(format!("columns are numbered from 1 to {COLUMNS}")),
            Err(_) if text.trim().is_empty() => {
                Err("give the column's name, or its number from 1".to_owned())
            }
            Err(_) => Ok(Self::Name(text.to_owned())),
        }
    }
}

impl fmt::Display for Column {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Name(name) => write!(formatter, "{name:?}"),
            Self::Index(index) => write!(formatter, "number {}", index + 1),
        }
    }
}

/// The character between the cells of a row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Separator(pub(super) u8);

impl FromStr for Separator {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.as_bytes() {
            word if word == br"\t" || word.eq_ignore_ascii_case(b"tab") => Ok(Self(b'\t')),
            &[byte] if !b"\"\r\n".contains(&byte) => Ok(Self(byte)),
            _ => Err("give one ASCII character other than a quote or a line break, or `tab`".to_owned()),
        }
    }
}
