//! Finds things in S3's XML, whose inner elements have no attributes and do not nest in themselves.

use std::ops::Range;

/// Where the content of each `<name>` is.
pub(super) fn spans(xml: &str, name: &str) -> Vec<Range<usize>> {
    let (open, close) = (format!("<{name}>"), format!("</{name}>"));
    let starts = xml.match_indices(&open).map(|(at, _)| at + open.len());
    starts.filter_map(|start| Some(start..start + xml[start..].find(&close)?)).collect()
}

/// The content of each `<name>`, with entities left as they are.
pub(super) fn texts<'a>(xml: &'a str, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    spans(xml, name).into_iter().map(|span| &xml[span])
}
