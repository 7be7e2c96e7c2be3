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
    let duration = humantime::parse_duration(text).map_err(|error| error.to_string())?;
    check(millis(duration)).map(|()| duration).map_err(|refusal| refusal.message)
}
