//! One entry as a line of JSON. Bytes that are not UTF-8 go in `key_base64` or `value_base64`.

use std::borrow::Cow;
use std::io::{self, Write};
use std::time::Duration;

use base64::Engine;
use disco_client::Version;
use disco_text::fields;
use disco_text::records::{self, BASE64, Datum, Field};

use crate::lifetime;

/// What a line says of a key.
pub struct Entry<'a> {
    pub key: &'a [u8],
    pub value: Option<&'a [u8]>,
    pub version: Version,
    pub ttl: Option<Duration>,
}

impl<'a> From<&'a disco_client::Entry> for Entry<'a> {
    fn from(entry: &'a disco_client::Entry) -> Self {
        Self { key: &entry.key, value: Some(&entry.value), version: entry.version, ttl: entry.ttl }
    }
}

impl Entry<'_> {
    pub fn write_line(&self, output: &mut impl Write) -> io::Result<()> {
        output.write_all(b"{")?;
        self.write_fields(output)?;
        output.write_all(b"}\n")
    }

    /// With no braces around them.
    pub fn write_fields(&self, output: &mut impl Write) -> io::Result<()> {
        write_field(output, b"\"key", self.key)?;
        self.value.map_or(Ok(()), |value| write_field(output, b",\"value", value))?;
        write!(output, ",\"version\":{}", self.version)?;
        self.ttl.map_or(Ok(()), |ttl| write!(output, ",\"{}\":{}", lifetime::NAME, ttl.as_millis()))
    }
}

fn write_field(output: &mut impl Write, opening: &[u8], bytes: &[u8]) -> io::Result<()> {
    output.write_all(opening)?;
    match str::from_utf8(bytes) {
        Ok(text) => {
            output.write_all(b"\":")?;
            Ok(serde_json::to_writer(output, text)?)
        }
        Err(_) => write!(output, "_base64\":\"{}\"", BASE64.encode(bytes)),
    }
}

pub(crate) const RESHAPE: &str = r#"reshape it into {"key":…,"value":…} objects, as with jq"#;

// The JSON of gRPC tools has `ttlMs`.
fields!(Fields { key, key_base64, value, value_base64, ttl_ms, ttlms });

type Pair<'a> = [Cow<'a, [u8]>; 2];

/// The key and the value of a record, and its lifetime unread. Other fields are ignored.
pub(crate) fn parse<'a>(record: &'a Datum) -> Result<(Pair<'a>, Field<'a>), String> {
    let fields = Fields::of(record)?;
    let key = string("key", fields.key, fields.key_base64)?;
    Ok(([key, string("value", fields.value, fields.value_base64)?], fields.ttl_ms.or(fields.ttlms)))
}

/// A number is refused, because its spelling may not have survived the program that wrote it.
fn string<'a>(name: &str, plain: Field<'a>, encoded: Field<'a>) -> Result<Cow<'a, [u8]>, String> {
    if let Some(other) =
        plain.into_iter().chain(encoded).find(|datum| !matches!(datum, Datum::Text(_) | Datum::Nil))
    {
        return Err(format!("the {name} must be a string, and {} was written without quotes", other.shown()));
    }
    records::bytes(plain, encoded, name)?
        .ok_or_else(|| format!("the object has no string in \"{name}\" or \"{name}_base64\"; {RESHAPE}"))
}
