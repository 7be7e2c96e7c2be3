//! Keys, values and reports as text.

use std::fmt::{self, Display, Write as _};
use std::io::{self, IsTerminal, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use crate::failure::Failure;

/// What a long listing writes at a time.
pub const BUFFER_BYTES: usize = 64 << 10;
pub const CLEAR_SCREEN: &str = "\x1b[H\x1b[J";

/// Bytes as text that fits in one tab-separated field, and from which they can be recovered.
pub struct Escaped<'a>(pub &'a [u8]);

/// A server's words, made safe for a terminal.
pub struct Printable<'a>(pub &'a str);

/// Control characters, and those that break or reorder a line on a screen.
fn is_unprintable(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

fn write_hex(formatter: &mut fmt::Formatter<'_>, bytes: &[u8]) -> fmt::Result {
    bytes.iter().try_for_each(|byte| write!(formatter, "\\x{byte:02x}"))
}

/// Writes `text` with each character that `escapes` picks as an escape sequence.
fn write_escaped(formatter: &mut fmt::Formatter<'_>, text: &str, escapes: fn(char) -> bool) -> fmt::Result {
    let mut written = 0;
    for (at, special) in text.match_indices(escapes) {
        formatter.write_str(&text[written..at])?;
        written = at + special.len();
        match special {
            "\\" | "\t" | "\n" | "\r" => {
                special.escape_default().try_for_each(|c| formatter.write_char(c))?
            }
            _ => write_hex(formatter, special.as_bytes())?,
        }
    }
    formatter.write_str(&text[written..])
}

impl Display for Escaped<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.utf8_chunks().try_for_each(|chunk| {
            write_escaped(formatter, chunk.valid(), |c| c == '\\' || is_unprintable(c))?;
            write_hex(formatter, chunk.invalid())
        })
    }
}

impl Display for Printable<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write_escaped(formatter, self.0, is_unprintable)
    }
}

/// Such as `1 key` or `2 keys`.
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Lines of cells, in columns as wide as their widest cell.
pub fn table<const COLUMNS: usize>(rows: &[[String; COLUMNS]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; COLUMNS] = std::array::from_fn(width);
    let line = |row: &[String; COLUMNS]| {
        let cells: Vec<_> = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        cells.join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Adds the field `name` to a JSON object, or `name_base64` for bytes that are not UTF-8.
pub fn with_bytes(mut object: Value, name: &str, bytes: &[u8]) -> Value {
    match str::from_utf8(bytes) {
        Ok(text) => object[name] = text.into(),
        Err(_) => object[format!("{name}_base64")] = BASE64_STANDARD.encode(bytes).into(),
    }
    object
}

/// Whether stdout is a terminal that obeys [`CLEAR_SCREEN`].
pub fn can_redraw() -> bool {
    io::stdout().is_terminal() && std::env::var_os("TERM").is_some_and(|name| name != "dumb")
}

pub fn print_line(line: impl Display) -> Result<(), Failure> {
    writeln!(io::stdout(), "{line}").map_err(Failure::output)
}

/// Prints a line that may hold the names of anybody's files.
pub fn say(line: impl Display) -> Result<(), Failure> {
    print_line(Printable(&line.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn unescape(text: &str) -> Vec<u8> {
        let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
        while !rest.is_empty() {
            let (byte, length) = match rest {
                [b'\\', b'x', ..] => {
                    (u8::from_str_radix(str::from_utf8(&rest[2..4]).unwrap(), 16).unwrap(), 4)
                }
                [b'\\', b't', ..] => (b'\t', 2),
                [b'\\', b'n', ..] => (b'\n', 2),
                [b'\\', b'r', ..] => (b'\r', 2),
                [b'\\', b'\\', ..] => (b'\\', 2),
                _ => (rest[0], 1),
            };
            bytes.push(byte);
            rest = &rest[length..];
        }
        bytes
    }

    #[test]
    fn text_stays_and_everything_else_is_escaped() {
        assert_eq!(
            Escaped("é \"a\"\t\\\n\x1b[0m\u{9b}".as_bytes()).to_string(),
            r#"é "a"\t\\\n\x1b[0m\xc2\x9b"#
        );
        assert_eq!(Escaped(b"a\xff\0").to_string(), r"a\xff\x00");
    }

    #[test]
    fn any_bytes_can_be_recovered_from_their_escaped_form() {
        for seed in 0..2_000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let likely = b"\\xtn0\t\n\xc2\x85\xe2\x80\xae";
            let mut byte =
                |_| if random.bool() { random.u8(..) } else { likely[random.usize(..likely.len())] };
            let bytes: Vec<_> = (0..seed % 24).map(&mut byte).collect();
            let text = Escaped(&bytes).to_string();
            assert!(!text.contains(is_unprintable), "seed {seed}");
            assert_eq!(unescape(&text), bytes, "seed {seed}");
        }
    }
}
