//! Reads a file of measured latencies: columns named W, A, R and S, or one column for all four.

use std::io::{self, Read};

use encoding_rs::{UTF_8, WINDOWS_1252};

use super::delay::{in_range, unit_ms};
use crate::input::utf16;
use crate::limits::{LATENCY_FILE_BYTES, TITLE_LINES};
use crate::quote::quote;

/// A cause, and its line if it has one.
pub type Flaw = (Option<usize>, String);

const NAMES: [[&str; 2]; 4] = [["w", "write"], ["a", "ack"], ["r", "read"], ["s", "response"]];
/// Stands for the message of a column that is named only `latency`.
const ALL: usize = 4;
const BLANKS: [&str; 8] = ["", "-", "na", "n/a", "#n/a", "nan", "null", "none"];
const SHAPE: &str =
    "give a header that names the columns W, A, R and S, or a column Latency, or one number a line";

pub fn unreadable(error: io::Error) -> Flaw {
    (None, format!("cannot read it: {error}"))
}

/// The delays of W, A, R and S.
pub fn read(input: impl Read) -> Result<[Vec<f64>; 4], Flaw> {
    let text = decode(input)?.to_lowercase().replace("\r\n", "\n").replace('\r', "\n");
    let layout = Layout::find(&text)?;
    let mut marks = Marks::default();
    layout.each_cell(&text, |_, cell| marks.learn(split_unit(cell).0))?;
    let mut delays: [Vec<f64>; 4] = Default::default();
    layout.each_cell(&text, |message, cell| {
        let (digits, unit) = split_unit(cell);
        let unit = if unit.is_empty() { Some(layout.columns[message].1) } else { unit_ms(unit) };
        let (number, unit) = marks.parse(digits)?.zip(unit).ok_or("it is not a time")?;
        delays[message].push(in_range(number * unit)?);
        Ok(())
    })?;
    Ok(delays)
}

fn decode(input: impl Read) -> Result<String, Flaw> {
    let mut bytes = Vec::new();
    input.take(LATENCY_FILE_BYTES + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > LATENCY_FILE_BYTES {
        return Err((None, format!("it is larger than {} MiB; give a sample", LATENCY_FILE_BYTES >> 20)));
    }
    // Numbers are ASCII in every code page, so a wrong guess can only garble a title.
    let narrow = if str::from_utf8(&bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    let encoding = utf16::detect(&bytes).unwrap_or(narrow);
    // A byte-order mark overrides the guess.
    let text = encoding.decode(&bytes).0;
    let text = text.trim_end_matches(['\0', '\x1a']);
    if text.contains('\0') {
        return Err((None, "it is not UTF-8 or UTF-16 text; save it as CSV".into()));
    }
    Ok(text.to_owned())
}

struct Layout {
    /// Lines before the first measurement.
    skipped: usize,
    /// A space stands for any run of blanks, and a line break for no separator.
    separator: u8,
    width: usize,
    /// Each message's column and unit.
    columns: [(usize, f64); 4],
}

impl Layout {
    fn find(text: &str) -> Result<Self, Flaw> {
        if let Some(layout) = Self::by_header(text, [0, 1, 2, 3])? {
            return Ok(layout);
        }
        Self::by_header(text, [ALL; 4])?.map_or_else(|| Self::of_one_column(text), Ok)
    }

    /// From the first line that has a heading for each of `wanted`.
    fn by_header(text: &str, wanted: [usize; 4]) -> Result<Option<Self>, Flaw> {
        for (skipped, line) in (1..).zip(text.lines().take(TITLE_LINES)) {
            for separator in *b",;\t| " {
                let mut headings = Vec::new();
                // Blanks would find the word "latency" in any title.
                if separator != b' ' || wanted[0] != ALL {
                    each_row(line, separator, |_, row| {
                        headings.extend(row.iter().map(|cell| heading(cell, wanted[0] == ALL)));
                        Ok(())
                    })?;
                }
                let columns: [Vec<_>; 4] = wanted.map(|message| {
                    let named = headings.iter().enumerate().filter_map(|(at, found)| Some((at, (*found)?)));
                    named.filter(|(_, found)| found.0 == message).map(|(at, found)| (at, found.1)).collect()
                });
                if columns.iter().all(|found| found.len() == 1) {
                    let (width, columns) = (headings.len(), columns.map(|found| found[0]));
                    let separator =
                        if width == 1 && !line.contains([';', '\t', '|']) { b'\n' } else { separator };
                    if width > 1 || separator == b'\n' {
                        return Ok(Some(Self { skipped, separator, width, columns }));
                    }
                } else if columns.iter().all(|found| !found.is_empty()) {
                    return Err((Some(skipped), "two columns are named for the same message".into()));
                }
            }
        }
        Ok(None)
    }

    fn of_one_column(text: &str) -> Result<Self, Flaw> {
        let top = || text.lines().take(TITLE_LINES).enumerate();
        let is_number = |line: &str| {
            let (digits, unit) = split_unit(line.trim().trim_matches('"'));
            let known = unit.is_empty() || unit_ms(unit).is_some();
            known && digits.replace([',', '.'], "").parse::<f64>().is_ok()
        };
        let (skipped, first) = top().find(|(_, line)| is_number(line)).ok_or((None, SHAPE.to_owned()))?;
        let title =
            top().take(skipped).map(|(_, line)| line).filter(|line| !BLANKS.contains(&line.trim())).last();
        // `1,5` may be two columns.
        if first.contains(',') && !first.contains('"') && title.is_none_or(|title| title.contains(',')) {
            return Err((Some(skipped + 1), SHAPE.into()));
        }
        let unit = title.and_then(|title| words(title).filter_map(unit_ms).last()).unwrap_or(1.0);
        Ok(Self { skipped, separator: b'\n', width: 1, columns: [(0, unit); 4] })
    }

    fn each_cell(
        &self,
        text: &str,
        mut visit: impl FnMut(usize, &str) -> Result<(), String>,
    ) -> Result<(), Flaw> {
        let general = self.columns[0].0 == self.columns[1].0;
        let body = text.splitn(self.skipped + 1, '\n').nth(self.skipped).unwrap_or("");
        each_row(body, self.separator, |line, row| {
            let flaw = |cause| (Some(self.skipped + line), cause);
            let width = row.iter().rposition(|cell| !cell.is_empty()).map_or(0, |last| last + 1);
            // With blanks as the separator, nothing shows which cell is the missing one.
            if width > self.width || self.separator == b' ' && (1..self.width).contains(&width) {
                return Err(flaw(format!("the row has {width} cells, and the header has {}", self.width)));
            }
            for (message, &(column, _)) in self.columns.iter().enumerate() {
                let cell = row.get(column).copied().unwrap_or("");
                // Files that were joined repeat their header.
                if !BLANKS.contains(&cell)
                    && heading(cell, general).is_none_or(|named| named.1 != self.columns[message].1)
                {
                    visit(message, cell)
                        .map_err(|cause| flaw(format!("{}: {cause}", quote(cell.as_bytes()))))?;
                }
            }
            Ok(())
        })
    }
}

/// Gives the line and the cells of each row that is not a comment.
fn each_row(
    text: &str,
    separator: u8,
    mut visit: impl FnMut(usize, &[&str]) -> Result<(), Flaw>,
) -> Result<(), Flaw> {
    // A spreadsheet's errors, such as `#div/0!`, begin as comments do.
    let is_error = |first: &str| first == "#n/a" || !first.contains(' ') && first.ends_with(['!', '?']);
    let is_comment = |first: &str| first.starts_with('#') && !is_error(first);
    if separator.is_ascii_whitespace() && separator != b'\t' {
        for (line, text) in (1..).zip(text.lines()) {
            let cells = text.trim().split(|c: char| separator == b' ' && c.is_whitespace());
            let row: Vec<_> =
                cells.filter(|cell| !cell.is_empty()).map(|cell| cell.trim_matches('"')).collect();
            if row.first().is_some_and(|first| !is_comment(first)) {
                visit(line, &row)?;
            }
        }
        return Ok(());
    }
    let mut builder = csv::ReaderBuilder::new();
    let mut reader =
        builder.has_headers(false).flexible(true).delimiter(separator).from_reader(text.as_bytes());
    let mut record = csv::StringRecord::new();
    while reader.read_record(&mut record).map_err(|error| (None, error.to_string()))? {
        // A record's position is that of the empty lines before it.
        let (byte, line) = record.position().map_or((0, 1), |at| (at.byte() as usize, at.line() as usize));
        let line = line + text.bytes().skip(byte).take_while(|&byte| byte == b'\n').count();
        let row: Vec<_> = record.iter().map(|cell| cell.trim().trim_matches('"')).collect();
        if row.first().is_some_and(|first| !is_comment(first)) {
            visit(line, &row)?;
        }
    }
    Ok(())
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty())
}

/// The message and the unit that a heading such as `w_ms` or `Ack (µs)` names, or if `general`, `Latency (s)`.
fn heading(cell: &str, general: bool) -> Option<(usize, f64)> {
    let is_general = |word: &&str| ["latency", "delay"].contains(word);
    let all = words(cell).find(is_general).map(|_| ALL);
    let mut words = words(cell).filter(|word| !is_general(word));
    let message = if general {
        all
    } else {
        words.next().and_then(|name| NAMES.iter().position(|n| n.contains(&name)))
    }?;
    let unit = words.next().map_or(Some(1.0), unit_ms)?;
    words.next().is_none().then_some((message, unit))
}

fn split_unit(cell: &str) -> (&str, &str) {
    let digits = cell.trim_end_matches(char::is_alphabetic);
    (digits.trim(), &cell[digits.len()..])
}

/// Which of `.` and `,` the file's numbers show to be its decimal mark. `1,234` alone shows nothing.
#[derive(Default)]
struct Marks {
    decimal: Option<char>,
}

impl Marks {
    fn learn(&mut self, digits: &str) -> Result<(), String> {
        let Some(at) = digits.rfind(['.', ',']) else { return Ok(()) };
        let (whole, mark, fraction) = (&digits[..at], char::from(digits.as_bytes()[at]), &digits[at + 1..]);
        let may_group = fraction.len() == 3 && (1..=3).contains(&whole.len()) && !whole.starts_with('0');
        if !may_group && !whole.contains(mark) && *self.decimal.get_or_insert(mark) != mark {
            return Err("the file mixes decimal points and decimal commas".into());
        }
        Ok(())
    }

    fn parse(&self, digits: &str) -> Result<Option<f64>, String> {
        if self.decimal.is_none() && digits.contains(',') {
            return Err("the comma may mark decimals or thousands; write numbers as 1234.5".into());
        }
        let (whole, fraction) = digits.split_once(self.decimal.unwrap_or('.')).unwrap_or((digits, ""));
        let mut groups = whole.split(['.', ',', ' ', '\'', '’', '\u{a0}', '\u{202f}']);
        let mut plain = groups.next().unwrap_or("").to_owned();
        for group in groups {
            if group.len() != 3 {
                return Ok(None);
            }
            plain += group;
        }
        if !fraction.is_empty() {
            plain = format!("{plain}.{fraction}");
        }
        Ok(plain.parse().ok())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_reads_the_same_however_it_was_saved() {
        let expected = [vec![1.5, 1250.0], vec![0.25, 2.0], vec![3.0, 4.0], vec![5.0]];
        let clean = "w,a,r,s\n1.5,0.25,3,5\n1250,2,4,\n";
        let utf16: Vec<_> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [
            clean.as_bytes(),
            &utf16,
            b"\xef\xbb\xbfRun 7, Monday\r\n\r\nW;A;R;S\r\n1,5;0,25;3;5\r\n;;;\r\n1.250;2;4;N/A\r\n",
            b"host\tResponse (\xb5s)\tread_ms\tAck\twrite_s\rx\t5000\t3\t250us\t0.0015\ry\t\t4\t2\t1.25",
            b"# comment\n w  a    r s\n1.5 .25 3 5\nw a r s\n1.25e3 2 4 -\n",
            b"\"w\",\"a\",\"r\",\"s\",\"note\"\n1.5,0.25,3,5,\"two\nlines\"\n\"1,250\",2,4\n",
        ] {
            assert_eq!(read(bytes), Ok(expected.clone()), "{}", String::from_utf8_lossy(bytes));
        }
    }

    #[test]
    fn one_column_serves_for_all_four() {
        for text in [
            "1.5\n\n2\n",
            "host;Latency (s)\na;0,0015\nb;0,002",
            "time_us\nNaN\n1500\n2000",
            "latency_us\n1500\n2000",
            "Latenz\n1,5\n2\n",
            "1.5 ms\n0.002s\n",
        ] {
            assert_eq!(read(text.as_bytes()), Ok([(); 4].map(|()| vec![1.5, 2.0])), "{text}");
        }
    }

    #[test]
    fn flaws_are_named_with_their_line() {
        for (text, line, cause) in [
            ("", None, "give a header"),
            ("read,write\n1,5\n", Some(2), "give a header"),
            ("w,a,r,s\n1,1,1,1\n\n1,fast,1,1\n", Some(4), "\"fast\": it is not a time"),
            ("w,a,r,s\n1,-2,1,1\n", Some(2), "from 0 to one day"),
            ("w,a,r,s\n1,5,1,1,1\n", Some(2), "5 cells"),
            ("w;a;r;s\n1,250;1;1;1\n", Some(2), "decimals or thousands"),
            ("w;a;r;s\n1,5;1.5;1;1\n", Some(2), "mixes"),
            ("w,a,r,s\n#DIV/0!,1,1,1\n", Some(2), "not a time"),
            ("latency\nabout 4\n1\n", Some(2), "not a time"),
            ("w,a,r,s,write\n", Some(1), "two columns"),
        ] {
            let flaw = read(text.as_bytes()).unwrap_err();
            assert!(flaw.0 == line && flaw.1.contains(cause), "{text}: {flaw:?}");
        }
        assert!(read(io::repeat(b'1')).unwrap_err().1.contains("larger than"));
    }

    #[test]
    fn damaged_files_never_give_a_delay_out_of_range() {
        for seed in 0..2_000 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let mut bytes = b"w,a,r,s\n1.5,0.25,3,5\n1250,2e1,4ms,\n".to_vec();
            for _ in 0..rng.usize(1..4) {
                let at = rng.usize(..bytes.len());
                bytes[at] = if rng.bool() { rng.u8(..) } else { *rng.choice(b",.;\"\n-e9 ").unwrap() };
            }
            let delays = read(&bytes[..]).unwrap_or_default();
            assert!(delays.iter().flatten().all(|&delay| in_range(delay).is_ok()), "seed {seed}");
        }
    }
}
