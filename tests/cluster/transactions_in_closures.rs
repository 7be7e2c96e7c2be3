//! `transact`: what a closure sees, when it is run again, and what is passed on.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use disco_client::{Bytes, Client, Error, ErrorKind, MAX_VALUE_BYTES, Transaction, TransactionHandle};
use disco_testbed::wait;
use futures::future::{join, try_join, try_join_all};

use crate::harness;
use crate::sample::{assert_invalid, connect};
use crate::survivors::HOUR;
use crate::transactions::{namespaces, spread_keys, two_servers, values};

type Failure = Box<dyn std::error::Error>;

fn number(value: Option<Bytes>) -> i64 {
    value.map_or(0, |value| str::from_utf8(&value).unwrap().parse().unwrap())
}

/// Counts this run, and says whether it is the first.
fn is_first(runs: &Cell<u32>) -> bool {
    runs.replace(runs.get() + 1) == 0
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_closure_takes_effect_at_one_moment_in_every_mode() {
    let (cluster, seed) = (two_servers().await, harness::seed());
    for db in &namespaces(&cluster).await {
        println!("in {db:?}");
        it_sees_its_own_writes_and_nobody_else_does(db, &spread_keys(db, "own").await).await;
        a_key_that_was_only_read_causes_a_conflict(db, &spread_keys(db, "skew").await).await;
        only_an_error_from_consistent_reads_is_passed_on(db, &spread_keys(db, "error").await).await;
        concurrent_transfers_keep_the_total(db, &spread_keys(db, "account").await, seed).await;
    }
    let db = connect(&cluster).await.with_timeout(wait::MAX_WAIT);
    endless_conflicts_end_as_not_done(&db).await;
    the_call_that_passes_a_limit_is_refused(&db).await;
}

async fn it_sees_its_own_writes_and_nobody_else_does(db: &Client, keys @ [a, b, c, _]: &[String; 4]) {
    db.put(a, "old").await.unwrap();
    let run = db.transact(async |txn| {
        txn.put_with_ttl(b, txn.get(a).await?.unwrap(), HOUR)?;
        txn.delete(a)?;
        txn.put(c, "first")?;
        txn.put(c, "second")?;
        let seen = try_join_all([a, b, c].map(|key| txn.get(key))).await?;
        assert_eq!(seen, [None, Some("old".into()), Some("second".into())]);
        assert_eq!(values(db, keys).await, ["old", "-", "-", "-"]);
        Ok::<_, Error>(txn)
    });
    assert_invalid(run.await.unwrap().put(a, "late"), "has ended");
    assert_eq!(values(db, keys).await, ["-", "old", "second", "-"]);
    assert!(db.get(b).await.unwrap().unwrap().ttl.is_some());
}

async fn a_key_that_was_only_read_causes_a_conflict(db: &Client, keys @ [a, b, ..]: &[String; 4]) {
    // At first it is absent, and then present.
    for next in ["1", "2"] {
        let runs = Cell::new(0);
        let copy = db.transact(async |txn| {
            let seen = txn.get(a).await?;
            if is_first(&runs) {
                db.put(a, next).await?;
                assert_eq!(txn.get(a).await?, seen);
            }
            txn.put(b, seen.unwrap_or_default())
        });
        copy.await.unwrap();
        assert_eq!(values(db, keys).await, [next, next, "-", "-"]);
        assert_eq!(runs.get(), 2);
    }
}

async fn only_an_error_from_consistent_reads_is_passed_on(db: &Client, keys @ [a, b, c, _]: &[String; 4]) {
    let runs = Cell::new(0);
    let failing = db.transact(async |txn| {
        let first = number(txn.get(a).await?);
        if is_first(&runs) {
            db.commit(Transaction::new().add(a, -5).add(b, 5)).await?;
        }
        txn.put(c, "discarded")?;
        Err::<(), Failure>(format!("saw {first} and {}", number(txn.get(b).await?)).into())
    });
    assert_eq!(failing.await.unwrap_err().to_string(), "saw -5 and 5");
    assert_eq!(values(db, keys).await, ["-5", "5", "-", "-"]);
}

async fn concurrent_transfers_keep_the_total(db: &Client, keys: &[String; 4], seed: u64) {
    let (expected, is_over) = (RefCell::new([0; 4]), Cell::new(false));
    let teller = async |teller: u64| {
        let mut rng = fastrand::Rng::with_seed(seed ^ teller);
        for _ in 0..5 {
            let (payer, amount) = (rng.usize(..4), rng.i64(1..100));
            let payee = (payer + rng.usize(1..4)) % 4;
            let transfer = db.transact(async |txn| {
                let (paid, got) = try_join(txn.get(&keys[payer]), txn.get(&keys[payee])).await?;
                txn.put(&keys[payer], (number(paid) - amount).to_string())?;
                txn.put(&keys[payee], (number(got) + amount).to_string())
            });
            transfer.await?;
            expected.borrow_mut()[payer] -= amount;
            expected.borrow_mut()[payee] += amount;
        }
        Ok::<_, Error>(())
    };
    let balances = async || {
        let view = db.commit(keys.iter().fold(Transaction::new(), Transaction::read)).await.unwrap();
        Vec::from_iter(view.reads.into_iter().map(|entry| number(entry.map(|entry| entry.value))))
    };
    let tellers = async {
        try_join_all((0..4).map(teller)).await.unwrap();
        is_over.set(true);
    };
    let auditor = async {
        while !is_over.get() {
            assert_eq!(balances().await.iter().sum::<i64>(), 0);
        }
    };
    join(tellers, auditor).await;
    assert_eq!(balances().await, expected.into_inner());
}

async fn endless_conflicts_end_as_not_done(db: &Client) {
    let hasty = db.with_timeout(Duration::from_millis(200));
    let doomed = async |txn: TransactionHandle| {
        txn.get("busy").await?;
        db.add("busy", 1).await?;
        txn.put("never", "")
    };
    // On a busy machine, the deadline may cut a call off instead.
    let give_up = async || match hasty.transact(doomed).await.unwrap_err() {
        error if error.to_string().contains("contention") => Ok(error.kind()),
        error => Err(error.to_string()),
    };
    assert_eq!(wait::until("conflicts to use up the time", give_up).await.unwrap(), ErrorKind::Unavailable);
    assert_eq!(db.get("never").await.unwrap(), None);
}

async fn the_call_that_passes_a_limit_is_refused(db: &Client) {
    let fill = async |txn: TransactionHandle| {
        txn.put("large/1", vec![0; MAX_VALUE_BYTES])?;
        assert_invalid(txn.put("large/2", vec![0; MAX_VALUE_BYTES]), "limit of 3145728 bytes");
        txn.put("large/1", "small")?;
        (0..999).try_for_each(|number| txn.put(format!("many/{number}"), ""))?;
        assert_invalid(txn.delete("one more"), "limit of 1000 reads and writes");
        assert_invalid(txn.get("one more").await, "limit of 1000 reads and writes");
        Ok::<_, Error>(())
    };
    db.transact(fill).await.unwrap();
    assert_eq!(values(db, &["large/1", "large/2", "many/998"].map(String::from)).await, ["small", "-", ""]);
}
