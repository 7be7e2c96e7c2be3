//! The field or column `ttl_ms`: what is left of a key's lifetime.

use std::time::Duration;

use disco_proto::validate;
use disco_text::quote::quote;
use disco_text::records::{Datum, Field};

pub const NAME: &str = "ttl_ms";

/// A header may also spell it `TTL (ms)` or `ttlMs`.
pub fn is_name(cell: &str) -> bool {
    cell.replace(|c: char| !c.is_alphanumeric(), "").eq_ignore_ascii_case("ttlms")
}

pub fn of_field(field: Field) -> Result<Option<Duration>, String> {
    match field {
        None | Some(Datum::Nil) => Ok(None),
        Some(Datum::Text(text)) => of_cell(text),
        Some(other) => checked(other.integer(), &other.text()),
    }
}

/// pandas writes `5000.0` in a column with gaps. `5.000` may be five or five thousand, and is refused.
pub fn of_cell(cell: &str) -> Result<Option<Duration>, String> {
    let cell = cell.trim();
    let digits = [".0", ",0", ".00", ",00"].iter().find_map(|zeros| cell.strip_suffix(zeros));
    if cell.is_empty() { Ok(None) } else { checked(digits.unwrap_or(cell).parse().ok(), cell) }
}

/// Some programs write 0 for no lifetime, and some for one that is over.
fn checked(ms: Option<u64>, text: &str) -> Result<Option<Duration>, String> {
    let refused = |cause: &str| {
        let text = quote(text.as_bytes());
        format!(
            "{NAME} is {text}: {cause}. Leave it out for a key that stays, or pass --drop-ttl to ignore all"
        )
    };
    let ms = ms.ok_or_else(|| refused("a lifetime is a whole number of milliseconds, such as 60000"))?;
    validate::ttl(ms).map_err(|refusal| refused(&refusal.message))?;
    Ok(Some(Duration::from_millis(ms)))
}
