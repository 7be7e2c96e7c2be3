//! Finds where a table starts, its separator, and the columns of the key and the value.

use disco_text::first_line;
use disco_text::quote::quote;
use disco_text::table::{Dialect, Quotes, Row, Top};

use super::separator;
use crate::input::options::{Column, Format, Options};
use crate::{Error, lifetime};

pub struct Layout {
    pub(super) dialect: Dialect,
    /// That of the header, or of the first record.
    pub(super) line: u64,
    /// Those of the key and the value.
    pub(super) columns: [usize; 2],
    pub(super) titles: usize,
}

/// A line's number, and the sample from its start on.
type Start<'a> = (u64, &'a str);

impl Layout {
    /// `sample` starts on `line`, and is all the rest of the input if `whole`.
    pub fn find(sample: &str, whole: bool, line: u64, options: &Options) -> Result<Self, Error> {
        let Top { lines: mut starts, separators } = Top::of(sample, line);
        let separators = match options.separator {
            Some(chosen) => vec![chosen.0],
            None if options.format == Some(Format::Tsv) && separators.len() > 1 => vec![b'\t'],
            None => separators,
        };
        let quotes = if options.no_quotes { Quotes::PlainText } else { Quotes::Strict };
        let dialects = separators.into_iter().map(|separator| Dialect { separator, quotes });
        match options.columns() {
            [Column::Index(key), Column::Index(value)] => {
                Self::by_numbers(&starts, whole, dialects.collect(), [key, value], options)
            }
            columns => {
                // A header that the sample cuts short may have more columns than it shows.
                starts.retain(|(_, text)| whole || first_line(text).len() < text.len());
                Self::by_names(&starts, &dialects.collect::<Vec<_>>(), &columns)
            }
        }
    }

    fn by_numbers(
        starts: &[Start],
        whole: bool,
        dialects: Vec<Dialect>,
        columns: [usize; 2],
        options: &Options,
    ) -> Result<Self, Error> {
        let is_title = |(_, text): &&Start| {
            dialects.iter().filter_map(|&dialect| Row::first(text, dialect)).all(|row| row.filled_width() < 2)
        };
        let titles = if options.no_header { 0 } else { starts.iter().take_while(is_title).count() };
        let Some(&(line, text)) = starts.get(titles) else {
            return Err(Error::Refused(
                "no row with several cells is near the start; see --delimiter".to_owned(),
            ));
        };
        let dialect = separator::choose(text, whole, line, dialects)?;
        Ok(Self { dialect, line, columns, titles })
    }

    fn by_names(starts: &[Start], dialects: &[Dialect], wanted: &[Column; 2]) -> Result<Self, Error> {
        for (titles, &(line, text)) in starts.iter().enumerate() {
            for &dialect in dialects {
                let Some(header) = Row::first(text, dialect).filter(|row| row.width() > 1) else { continue };
                let (keys, values) = (matching(&header, &wanted[0]), matching(&header, &wanted[1]));
                if keys.is_empty() || values.is_empty() {
                    continue;
                }
                let columns = [only(&keys, line, "key")?, only(&values, line, "value")?];
                // Sorting a file moves its header among the records. A blank line sets titles apart.
                let touching = starts[..titles].iter().rev().zip((1..line).rev());
                let mut touching = touching.map_while(|(start, number)| (start.0 == number).then_some(start));
                if let Some(&(before, _)) = touching.find(|(_, text)| {
                    Row::first(text, dialect).is_some_and(|row| is_like_a_record(&row, &header, columns))
                }) {
                    let cause = format!(
                        "this looks like a record, but the header is below it; pass --skip-lines {before} \
                             to leave out all above the header, or --no-header"
                    );
                    return Err(Error::at_line(before, cause));
                }
                return Ok(Self { dialect, line, columns, titles });
            }
        }
        let (line, text) = starts.first().copied().unwrap_or((1, ""));
        let [key, value] = wanted;
        let cause = format!(
            "neither {} nor the lines after it are a header with the columns {key} and {value}; name the \
                 columns with --key-column and --value-column, or pass --no-header, --delimiter or --format",
            quote(first_line(text).as_bytes())
        );
        Err(Error::at_line(line, cause))
    }

    pub(super) fn ttl_column(&self, header: &Row) -> Result<Option<usize>, Error> {
        let others = (0..header.width()).filter(|column| !self.columns.contains(column));
        let mut named: Vec<_> = others.filter(|&column| lifetime::is_name(header.cell(column))).collect();
        if named.len() > 1 {
            let cause = format!("several columns are named {}; keep one, or pass --drop-ttl", lifetime::NAME);
            return Err(Error::at_line(header.line, cause));
        }
        Ok(named.pop())
    }

    pub(super) fn name(&self) -> &'static str {
        match self.dialect.separator {
            b'\t' => "TSV",
            b';' => "CSV with semicolons",
            b'|' => "CSV with bars",
            _ => "CSV",
        }
    }
}

fn matching(header: &Row, column: &Column) -> Vec<usize> {
    let plain = |name: &str| {
        name.trim_matches(|c: char| c.is_whitespace() || "\"\u{feff}".contains(c)).to_lowercase()
    };
    match column {
        Column::Index(index) => Vec::from_iter((*index < header.width()).then_some(*index)),
        Column::Name(name) => {
            let name = plain(name);
            (0..header.width()).filter(|&index| plain(header.cell(index)) == name).collect()
        }
    }
}

fn only(matches: &[usize], line: u64, role: &str) -> Result<usize, Error> {
    let [one, other, ..] = *matches else { return Ok(matches[0]) };
    let cause = format!("columns {} and {} have the same name", one + 1, other + 1);
    Err(Error::at_line(line, format!("{cause}; choose by number with --{role}-column")))
}

/// A title may have a comma too, but then with a space after it.
fn is_like_a_record(row: &Row, header: &Row, columns: [usize; 2]) -> bool {
    row.width() == header.width()
        && columns.iter().all(|&column| !row.cell(column).is_empty())
        && !row.cells().any(|cell| cell.starts_with(' ') || cell.ends_with(':'))
        && !row.cell(0).starts_with('#')
}
