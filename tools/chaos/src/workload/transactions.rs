//! Transactions other than the bank's: on the keys of other callers, in races, and on counters.

use disco_client::{Client, Condition, Entry, Error, ErrorKind, Transaction};
use futures::future::join;

use super::caller::{Caller, Shared};
use super::keys::{self, COUNTER, Group, SKEW};
use super::lifetimes::pick_ttl;
use super::steady::CHAIN_WRITES;

/// Longer than those of single calls, since a transaction takes several rounds. The short ones leave outcomes unknown.
pub const TIMEOUTS_MS: [u64; 6] = [50, 400, 400, 1_000, 1_000, 5_000];
const RACED_PAIRS: u32 = 8;

/// That a key is still as it was read.
pub fn unchanged(entry: &Option<Entry>) -> Condition {
    entry.as_ref().map(|entry| entry.version).into()
}

/// Any conditions, reads and writes, on keys that single calls, ranges, expiry and watches meet too.
pub async fn mix(mut caller: Caller) {
    while let Some(client) = caller.next_round(0..30, &TIMEOUTS_MS).await {
        let outcome = commit_any(&mut caller, &client).await;
        caller.note_progress(caller.shared.count(outcome).is_ok());
    }
}

async fn commit_any(caller: &mut Caller, client: &Client) -> Result<(), Error> {
    let (rng, shared, mut txn) = (&mut caller.rng, &caller.shared, Transaction::new());
    for _ in 0..rng.u8(2..6) {
        let expires = rng.u8(..4) == 0;
        let key = if expires { Group::expiring(rng) } else { Group::pick(rng) }.key(rng);
        txn = match rng.u8(..10) {
            0..2 => txn.require(&key, unchanged(&shared.count(client.get(&key).await)?)),
            2..5 => txn.read(key),
            5 => txn.delete(key),
            _ if expires => txn.put_with_ttl(key, shared.unique_value(), pick_ttl(rng)),
            _ => txn.put(key, shared.unique_value()),
        };
    }
    client.commit(txn).await.map(drop)
}

/// Sends two transactions at once. Each requires both keys of a pair to be unchanged, and writes one of them. So only
/// one may commit, though their writes do not meet: both would be write skew.
pub async fn race(mut caller: Caller) {
    while let Some(client) = caller.next_round(0..60, &TIMEOUTS_MS).await {
        let pair = caller.rng.u32(..RACED_PAIRS);
        let keys = [0, 1].map(|side| keys::group(SKEW, 2 * pair + side));
        caller.note_progress(race_on(&caller.shared, &client, &keys).await.unwrap_or(false));
    }
}

/// Returns whether one of them won.
async fn race_on(shared: &Shared, client: &Client, keys: &[String; 2]) -> Result<bool, Error> {
    let mut guarded = Transaction::new();
    for key in keys {
        guarded = guarded.require(key, unchanged(&shared.count(client.get(key).await)?));
    }
    let write =
        async |key| shared.count(client.commit(guarded.clone().put(key, shared.unique_value())).await);
    let (first, second) = join(write(&keys[0]), write(&keys[1])).await;
    if first.is_ok() && second.is_ok() {
        shared.violate(format!("write skew: two transactions on {} and {} both committed", keys[0], keys[1]));
    }
    Ok(first.or(second).is_ok())
}

/// Chains of adds to two counters at once. One breaks if any part of a transaction is lost or applied twice.
pub async fn count_up(mut caller: Caller) {
    let (mut chain, mut sum) = (0, 0);
    while let Some(client) = caller.next_round(0..20, &[5_000]).await {
        let [a, b] = [0, 1].map(|side| format!("{}/pair {chain}", keys::group(COUNTER, 2 * chain + side)));
        let added = caller.shared.count(client.commit(Transaction::new().add(&a, 1).add(&b, 1)).await);
        caller.note_progress(added.is_ok());
        sum += i64::from(added.is_ok());
        if added.as_ref().is_ok_and(|committed| committed.sums != [sum, sum]) {
            caller.shared.violate(format!("an add to {a} or {b} was lost, or applied twice"));
        }
        // A transaction of unknown outcome may still take effect, so its chain cannot go on.
        if sum == i64::from(CHAIN_WRITES) || added.is_err_and(|error| error.kind() == ErrorKind::Unknown) {
            (chain, sum) = (chain + 1, 0);
        }
    }
}
