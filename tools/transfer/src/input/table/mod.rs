//! CSV and TSV.

mod layout;
mod separator;

use disco_text::Text;
use disco_text::quote::quote;
use disco_text::table::Row;

pub use self::layout::Layout;
use super::options::Options;
use super::shape::{Shape, Sink};
use crate::limits::within_limits;
use crate::{Error, lifetime};

pub fn read(text: &mut Text, layout: &Layout, options: &Options, sink: Sink) -> Result<Shape, Error> {
    // When nothing says which columns are meant, a third would be a doubt.
    let (has_header, two_columns) = (!options.no_header, options.no_header && options.key_column.is_none());
    while text.line < layout.line && text.next_line()?.is_some() {}
    let (mut row, mut header) = (Row::default(), Row::default());
    let [key, value] = layout.columns;
    let needed = key.max(value) + 1;
    // The fewest and the most cells that a row may have, not counting empty ones past those.
    let mut widths = two_columns.then_some((2, 2));
    if has_header && header.read(text, layout.dialect)? {
        widths = Some((header.filled_width().max(needed), header.width()));
    }
    let ttl = if options.drop_ttl { None } else { layout.ttl_column(&header)? };
    while row.read(text, layout.dialect)? {
        if row.is_blank() {
            continue;
        }
        let at_line = |cause| Error::at_line(row.line, cause);
        let (fewest, most) = *widths.get_or_insert_with(|| (row.filled_width().max(needed), row.width()));
        if row.width() < fewest {
            let (start, width) = (quote(row.cell(0).as_bytes()), row.width());
            return Err(at_line(format!("the row that starts with {start} has {width} of {fewest} cells")));
        }
        if row.width() > most && row.filled_width() > most {
            let choose = if two_columns { ", or pass --key-column and --value-column" } else { "" };
            return Err(at_line(format!(
                "the row has {} cells, not {most}; put a cell that holds {:?} in quotes{choose}",
                row.filled_width(),
                char::from(layout.dialect.separator),
            )));
        }
        if has_header && repeats(&row, &header) {
            return Err(at_line(format!(
                "the header comes again; remove it, or pass --no-header --skip-lines {} if it is a record",
                header.line
            )));
        }
        let [key, value] = layout.columns.map(|column| row.cell(column).as_bytes());
        within_limits(key, value).map_err(at_line)?;
        sink(
            key,
            value,
            ttl.map_or(Ok(None), |column| lifetime::of_cell(row.cell(column))).map_err(at_line)?,
        )?;
    }
    let padded = layout.columns.iter().any(|&column| header.cell(column).trim_ascii() != header.cell(column));
    // If no name was looked for in it, it may really be a record or a title.
    let is_presumed = has_header && !options.names_a_column();
    let presumed_header = is_presumed.then(|| (header.line, quote(header.cell(key).as_bytes())));
    Ok(Shape { format: layout.name(), titles: layout.titles, padded, presumed_header, ..Shape::default() })
}

/// As in files that were joined, each with its header.
fn repeats(row: &Row, header: &Row) -> bool {
    (0..header.width()).all(|index| row.cell(index) == header.cell(index))
}
