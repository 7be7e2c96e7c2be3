//! Sizes with units.

use bytesize::ByteSize;

/// A bare number is refused, since `256` is far more often meant as MiB than as bytes.
pub fn parse(text: &str) -> Result<u64, String> {
    let text = text.trim();
    match text.parse::<ByteSize>() {
        Ok(ByteSize(u64::MAX)) => Err(format!("{text:?} is too large")),
        Ok(ByteSize(bytes)) if text == "0" || text.ends_with(char::is_alphabetic) => Ok(bytes),
        _ => Err(format!("{text:?} is not a size with a unit, such as 256MiB or 2GB")),
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn needs_a_unit_in_any_letter_case() {
        for (text, bytes) in
            [("64MiB", 64 << 20), (" 1.5 gib", 3 << 29), ("2GB", 2_000_000_000), ("7B", 7), ("0", 0)]
        {
            assert_eq!(parse(text), Ok(bytes), "{text}");
        }
        for text in ["", "256", "MiB", "-1MiB", "1,5GiB", "1.2.3MB", "4 apples", "99999999999999TiB"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
