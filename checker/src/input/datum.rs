//! A parsed piece of JSON or EDN.

use std::borrow::Cow;

use crate::quote::quote;

#[derive(Debug, PartialEq)]
pub enum Datum<'a> {
    Nil,
    Bool(bool),
    Number(&'a str),
    Text(Cow<'a, str>),
    /// An EDN symbol, character or keyword, the last with its colon.
    Symbol(&'a str),
    List(Vec<Datum<'a>>),
    Map(Vec<(Datum<'a>, Datum<'a>)>),
}

impl Datum<'_> {
    /// A string or a keyword, as the name of a field or of an enum value.
    pub fn name(&self) -> Option<&str> {
        let name = match self {
            Datum::Text(text) => text.as_ref(),
            Datum::Symbol(symbol) => symbol,
            _ => return None,
        };
        Some(name.strip_prefix(':').unwrap_or(name))
    }

    /// [`name`](Self::name), trimmed and in lower case.
    pub fn word(&self) -> Option<Cow<'_, str>> {
        let name = self.name()?.trim_ascii();
        let upper = name.bytes().any(|byte| byte.is_ascii_uppercase());
        Some(if upper { name.to_ascii_lowercase().into() } else { name.into() })
    }

    /// A string's own text, and for anything else a spelling that equal data share.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Datum::Text(text) => Cow::Borrowed(text),
            Datum::Number(text) | Datum::Symbol(text) => Cow::Borrowed(text),
            _ => self.spell().into(),
        }
    }

    fn spell(&self) -> String {
        match self {
            Datum::Nil => "null".into(),
            Datum::Bool(truth) => truth.to_string(),
            Datum::Number(text) | Datum::Symbol(text) => (*text).into(),
            Datum::Text(text) => format!("{text:?}"),
            Datum::List(items) => {
                format!("[{}]", items.iter().map(Self::spell).collect::<Vec<_>>().join(","))
            }
            Datum::Map(pairs) => {
                let mut pairs: Vec<_> =
                    pairs.iter().map(|(k, v)| format!("{}:{}", k.spell(), v.spell())).collect();
                pairs.sort();
                format!("{{{}}}", pairs.join(","))
            }
        }
    }

    /// The datum as an error message shows it.
    pub fn shown(&self) -> String {
        quote(self.text().as_bytes())
    }

    /// A whole number, also where a tool has written it as `12.0` or `1.2e1` without losing a digit.
    pub fn integer<T: std::str::FromStr + TryFrom<i64>>(&self) -> Option<T> {
        const EXACT: f64 = (1u64 << f64::MANTISSA_DIGITS) as f64;
        let Datum::Number(text) = self else { return None };
        text.parse().ok().or_else(|| {
            let number = text.parse::<f64>().ok().filter(|n| n.fract() == 0.0 && n.abs() < EXACT)?;
            T::try_from(number as i64).ok()
        })
    }
}
