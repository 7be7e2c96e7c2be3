//! Transfers between accounts, and reads of many accounts, which must add up (I16).
//!
//! An absent account holds 0 and a balance may be negative, so the accounts of a bank always add up to 0. A value is a
//! balance and then a unique number, by which the checker knows the write that a read saw.

use std::ops::Range;

use disco_client::{Bytes, Client, Entry, Error, Transaction};
use fastrand::Rng;
use futures::future::try_join;

use super::caller::{Caller, Shared};
use super::keys::{self, ACCOUNT};
use super::lifetimes::pick_ttl;
use super::mixed::read;
use super::transactions::{TIMEOUTS_MS, unchanged};

const BANKS: u32 = 20;
/// Half of all calls go to these, so that transfers collide.
const BUSY_BANKS: u32 = 2;
const ACCOUNTS_A_BANK: u32 = 6;

/// Two accounts make a group, so a bank spans shards in every mode.
fn account(bank: u32, number: u32) -> String {
    let number = bank * ACCOUNTS_A_BANK + number % ACCOUNTS_A_BANK;
    format!("{}/{}", keys::group(ACCOUNT, number / 2), number % 2)
}

fn accounts(bank: u32) -> impl Iterator<Item = String> {
    (0..ACCOUNTS_A_BANK).map(move |number| account(bank, number))
}

fn pick_bank(rng: &mut Rng) -> u32 {
    let banks = if rng.bool() { BUSY_BANKS } else { BANKS };
    rng.u32(..banks)
}

/// The checker finds a value that nobody wrote.
fn balance(value: Option<&Bytes>) -> i64 {
    value.and_then(|value| str::from_utf8(value).ok()?.split(' ').next()?.parse().ok()).unwrap_or(0)
}

fn balance_of(entry: &Option<Entry>) -> i64 {
    balance(entry.as_ref().map(|entry| &entry.value))
}

fn value(shared: &Shared, balance: i64) -> String {
    format!("{balance} {}", shared.unique_value())
}

/// Makes transfers, and single calls on the same keys.
pub async fn serve(mut caller: Caller) {
    while let Some(client) = caller.next_round(0..40, &TIMEOUTS_MS).await {
        let (rng, shared) = (&mut caller.rng, &*caller.shared);
        let (bank, first) = (pick_bank(rng), rng.u32(..ACCOUNTS_A_BANK));
        let keys = [first, first + rng.u32(1..ACCOUNTS_A_BANK)].map(|number| account(bank, number));
        let choice = rng.u8(..10);
        let outcome = match choice {
            0..4 => transfer_in_closure(shared, &client, &keys, rng.i64(1..100)).await,
            4..7 => empty_account(shared, &client, &keys, rng).await,
            7 => rewrite(shared, &client, &keys[0]).await,
            8 => client.get(&keys[0]).await.map(drop),
            _ => read(&client, disco_client::Range::prefix(&keys[0][..keys::GROUP_BYTES])).await,
        };
        caller.note_progress(caller.shared.count(outcome).is_ok() && choice < 7);
    }
}

async fn transfer_in_closure(
    shared: &Shared,
    client: &Client,
    [payer, payee]: &[String; 2],
    amount: i64,
) -> Result<(), Error> {
    let transfer = client.transact(async |txn| {
        let (paid, got) = try_join(txn.get(payer), txn.get(payee)).await?;
        txn.put(payer, value(shared, balance(paid.as_ref()) - amount))?;
        txn.put(payee, value(shared, balance(got.as_ref()) + amount))
    });
    transfer.await
}

/// Moves a whole balance. The account then holds 0, so it may also be deleted, or left to expire.
async fn empty_account(
    shared: &Shared,
    client: &Client,
    [payer, payee]: &[String; 2],
    rng: &mut Rng,
) -> Result<(), Error> {
    let view = Transaction::new().read(payer).read(payee);
    let seen = shared.count(client.commit(view.clone()).await)?.reads;
    let transfer = view
        .require(payer, unchanged(&seen[0]))
        .require(payee, unchanged(&seen[1]))
        .put(payee, value(shared, seen.iter().map(balance_of).sum()));
    let transfer = match rng.u8(..4) {
        0 => transfer.delete(payer),
        1 => transfer.put_with_ttl(payer, value(shared, 0), pick_ttl(rng)),
        _ => transfer.put(payer, value(shared, 0)),
    };
    client.commit(transfer).await.map(drop)
}

/// A conditional put of the same balance. If it passed a transfer's lock, it would undo half of that transfer.
async fn rewrite(shared: &Shared, client: &Client, key: &str) -> Result<(), Error> {
    let seen = shared.count(client.get(key).await)?;
    client.put_if(key, value(shared, balance_of(&seen)), unchanged(&seen)).await.map(drop)
}

/// Reads whole banks.
pub async fn audit(mut caller: Caller) {
    while let Some(client) = caller.next_round(0..80, &TIMEOUTS_MS).await {
        let (bank, shared) = (pick_bank(&mut caller.rng), &*caller.shared);
        let outcome = match caller.rng.u8(..10) {
            0 => audit_all(shared, &client).await,
            1..4 => audit_in_closure(shared, &client, bank).await,
            _ => audit_at_once(shared, &client, bank..bank + 1).await,
        };
        caller.note_progress(shared.count(outcome).is_ok());
    }
}

pub async fn audit_all(shared: &Shared, client: &Client) -> Result<(), Error> {
    audit_at_once(shared, client, 0..BANKS).await
}

async fn audit_at_once(shared: &Shared, client: &Client, banks: Range<u32>) -> Result<(), Error> {
    let view = banks.clone().flat_map(accounts).fold(Transaction::new(), Transaction::read);
    for (bank, entries) in banks.zip(client.commit(view).await?.reads.chunks(ACCOUNTS_A_BANK as usize)) {
        verify(shared, bank, entries.iter().map(balance_of).sum());
    }
    Ok(())
}

/// A run may see half of a transfer, and its total must then not be returned.
async fn audit_in_closure(shared: &Shared, client: &Client, bank: u32) -> Result<(), Error> {
    let total = client.transact(async |txn| {
        let mut total = 0;
        for key in accounts(bank) {
            total += balance(txn.get(key).await?.as_ref());
        }
        Ok::<_, Error>(total)
    });
    total.await.map(|total| verify(shared, bank, total))
}

fn verify(shared: &Shared, bank: u32, total: i64) {
    if total != 0 {
        let [first, last] = [0, ACCOUNTS_A_BANK - 1].map(|number| account(bank, number));
        shared.violate(format!("the accounts from {first} to {last} added up to {total}, and not to 0"));
    }
}
