//! Parses JSON. Unlike `serde_json`, it gives the line of each record inside a list, keeps the digits of
//! large numbers, and builds the same tree as the EDN parser.

use super::cursor::{Cursor, Flaw, deeper};
use super::datum::Datum;

#[inline(always)]
pub fn parse<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Result<Datum<'a>, Flaw> {
    match cursor.skip_space()? {
        b'"' => cursor.string(false).map(Datum::Text),
        b'{' => object(cursor, deeper(depth)?).map(Datum::Map),
        b'[' => array(cursor, deeper(depth)?).map(Datum::List),
        _ => scalar(cursor),
    }
}

fn object<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Result<Vec<(Datum<'a>, Datum<'a>)>, Flaw> {
    let mut pairs = Vec::with_capacity(if depth == 1 { 8 } else { 3 });
    while has_item(cursor, b'}', pairs.is_empty())? {
        if cursor.skip_space()? != b'"' {
            return Err(cursor.expected("a field name in double quotes"));
        }
        let name = Datum::Text(cursor.string(false)?);
        if cursor.skip_space()? != b':' {
            return Err(cursor.expected("a colon"));
        }
        cursor.at += 1;
        pairs.push((name, parse(cursor, depth)?));
    }
    Ok(pairs)
}

fn array<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Result<Vec<Datum<'a>>, Flaw> {
    let mut items = Vec::new();
    while has_item(cursor, b']', items.is_empty())? {
        items.push(parse(cursor, depth)?);
    }
    Ok(items)
}

/// Moves past the opening bracket or a comma and returns true, or past `close` and returns false.
#[inline(always)]
fn has_item(cursor: &mut Cursor, close: u8, first: bool) -> Result<bool, Flaw> {
    cursor.at += usize::from(first);
    match cursor.skip_space()? {
        byte if byte == close => {
            cursor.at += 1;
            return Ok(false);
        }
        _ if first => {}
        b',' => cursor.at += 1,
        _ => return Err(cursor.expected(&format!("a comma or {}", char::from(close)))),
    }
    Ok(true)
}

#[inline(always)]
fn scalar<'a>(cursor: &mut Cursor<'a>) -> Result<Datum<'a>, Flaw> {
    let digits = cursor.digits();
    if !digits.is_empty() && matches!(cursor.peek()?, b',' | b'}') {
        return Ok(Datum::Number(digits));
    }
    cursor.at -= digits.len();
    token(cursor)
}

fn token<'a>(cursor: &mut Cursor<'a>) -> Result<Datum<'a>, Flaw> {
    let start = cursor.at;
    let token = cursor.take_until(|byte| matches!(byte, b',' | b'}' | b']' | 0..=b' '))?;
    let is = |word: &str| token.eq_ignore_ascii_case(word);
    Ok(match token.as_bytes() {
        [b'-' | b'0'..=b'9', ..] if token.parse::<f64>().is_ok() => Datum::Number(token),
        _ if is("null") => Datum::Nil,
        _ if is("true") || is("false") => Datum::Bool(is("true")),
        _ => {
            cursor.at = start;
            return Err(cursor.expected("a JSON value"));
        }
    })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn random(rng: &mut fastrand::Rng, depth: usize) -> Value {
        let text = |rng: &mut fastrand::Rng| -> String {
            (0..rng.usize(..5))
                .map(|_| if rng.bool() { rng.char(..'\u{80}') } else { rng.char(..) })
                .collect()
        };
        match rng.usize(..if depth < 3 { 7 } else { 5 }) {
            0 => Value::Null,
            1 => json!(rng.bool()),
            2 => json!(rng.i64(..)),
            3 => json!(f64::from(rng.i16(..)) / 8.0),
            4 => json!(text(rng)),
            5 => (0..rng.usize(..4)).map(|_| random(rng, depth + 1)).collect(),
            _ => (0..rng.usize(..4)).map(|_| (text(rng), random(rng, depth + 1))).collect(),
        }
    }

    fn to_value(datum: &Datum) -> Value {
        match datum {
            Datum::Nil => Value::Null,
            Datum::Bool(truth) => json!(truth),
            Datum::Number(text) | Datum::Symbol(text) => serde_json::from_str(text).unwrap(),
            Datum::Text(text) => json!(text),
            Datum::List(items) => items.iter().map(to_value).collect(),
            Datum::Map(pairs) => pairs.iter().map(|(name, value)| (name.text(), to_value(value))).collect(),
        }
    }

    #[test]
    fn agrees_with_serde_json_and_calls_every_prefix_unfinished() {
        for seed in 0..1_000 {
            let value = json!({ "field": random(&mut fastrand::Rng::with_seed(seed), 0) });
            let text = if seed % 2 == 0 { format!("{value}") } else { format!("{value:#}") };
            assert_eq!(to_value(&parse(&mut Cursor::new(&text), 0).unwrap()), value, "seed {seed}");
            for (cut, _) in text.char_indices() {
                assert_eq!(parse(&mut Cursor::new(&text[..cut]), 0), Err(Flaw::Unfinished), "seed {seed}");
            }
        }
    }

    #[test]
    fn joins_surrogate_pairs() {
        assert_eq!(parse(&mut Cursor::new(r#""\ud83d\ude00\u00e9""#), 0), Ok(Datum::Text("😀é".into())));
        assert!(matches!(parse(&mut Cursor::new(r#""\ud83dx""#), 0), Err(Flaw::Malformed(_))));
    }
}
