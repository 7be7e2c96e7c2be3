//! Finds things in S3's XML, whose inner elements have no attributes and do not nest in themselves.

/// The content of each `<name>`, with entities left as they are.
pub(super) fn texts<'a>(xml: &'a str, name: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    let (open, close) = (format!("<{name}>"), format!("</{name}>"));
    let texts = xml.split(&open).skip(1).filter_map(|rest| Some(rest.split_once(&close)?.0));
    texts.collect::<Vec<_>>().into_iter()
}
