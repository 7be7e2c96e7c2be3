//! Lifetimes and histories, as flags give them.

use std::time::Duration;

use disco_proto::clock::millis;
use disco_proto::v1::Failure;
use disco_proto::validate;

pub fn ttl(text: &str) -> Result<Duration, String> {
    parse(text, validate::ttl)
}

pub fn history(text: &str) -> Result<Duration, String> {
    parse(text, validate::history)
}

fn parse(text: &str, check: fn(u64) -> Result<(), Failure>) -> Result<Duration, String> {
    // It would be read as months.
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err("the unit M is ambiguous; write m for minutes, or d for days".to_owned());
    }
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    check(millis(duration)).map(|()| duration).map_err(|refusal| refusal.message)
}

#[test]
fn a_capital_m_is_neither_minutes_nor_months() {
    assert_eq!(ttl("1h 30m"), Ok(Duration::from_secs(5_400)));
    assert!(ttl("1h 30M").unwrap_err().contains("ambiguous"));
}
