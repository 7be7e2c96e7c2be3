//! Accounts with balances, whose total no transfer may change.

use disco_adapters::{Connection, MAX_LOAD_PAIRS, Span, Target};

use super::Result;
use super::calls::numbered;

pub const OPENING_BALANCE: i64 = 1_000;

pub async fn open(store: &Connection, accounts: u64) -> Result<()> {
    let pair = |account| (numbered(account).into_bytes(), OPENING_BALANCE.to_string().into_bytes());
    for pairs in Vec::from_iter((0..accounts).map(pair)).chunks(MAX_LOAD_PAIRS) {
        store.load(pairs).await?;
    }
    Ok(store.shrink_buffers().await?)
}

/// A value that is no number counts as 0, and so shows in the total.
pub fn balance(value: &[u8]) -> i64 {
    String::from_utf8_lossy(value).parse().unwrap_or(0)
}

/// For a store in which no transfer is in flight.
pub async fn verify_total(store: &Connection, accounts: u64) -> Result<()> {
    let (mut total, expected) = (0, accounts as i64 * OPENING_BALANCE);
    store
        .range(Span { prefix: b"", after: b"", limit: None }, &mut |_, value| total += balance(value))
        .await?;
    if total != expected {
        return Err(format!("{accounts} accounts hold {total} in all, and not {expected}").into());
    }
    Ok(())
}
