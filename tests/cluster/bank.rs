//! Callers that move money between accounts in many shards. Each transfer must take effect once, unless its outcome is unknown.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicI64};

use disco_client::{Client, Entry, ErrorKind, Transaction};
use disco_testbed::wait::{self, MAX_WAIT};
use tokio::task::JoinSet;

use crate::harness::{self, TestCluster};

const ACCOUNTS: usize = 24;
const CALLERS: usize = 8;

pub struct Bank {
    client: Client,
    /// By caller: its transfers that were acknowledged.
    done: Arc<[AtomicI64; CALLERS]>,
    in_doubt: Arc<AtomicI64>,
    is_closed: Arc<AtomicBool>,
    callers: JoinSet<()>,
}

/// Every account begins at 0. Each transfer also counts itself, in a key of its caller's.
fn transfer(caller: usize, rng: &mut fastrand::Rng) -> Transaction {
    let ([from, to], amount) =
        ([(); 2].map(|()| format!("account/{}", rng.usize(..ACCOUNTS))), rng.i64(1..1000));
    Transaction::new().add(from, -amount).add(to, amount).add(format!("count/{caller}"), 1)
}

/// Asserts that no money is made or lost, and returns how many transfers there have been.
pub async fn audit(client: &Client) -> i64 {
    let keys =
        (0..ACCOUNTS).map(|it| format!("account/{it}")).chain((0..CALLERS).map(|it| format!("count/{it}")));
    let view = client.commit(keys.fold(Transaction::new(), Transaction::read)).await.unwrap();
    let number = |entry: &Entry| str::from_utf8(&entry.value).unwrap().parse::<i64>().unwrap();
    let (balances, counts) = view.reads.split_at(ACCOUNTS);
    assert_eq!(balances.iter().flatten().map(number).sum::<i64>(), 0, "{balances:?}");
    counts.iter().flatten().map(number).sum()
}

impl Bank {
    pub async fn open(cluster: &TestCluster) -> Self {
        let client = cluster.client().timeout(MAX_WAIT).connect().await.unwrap();
        let (done, in_doubt, is_closed, callers) = Default::default();
        let (mut bank, mut rng) =
            (Self { client, done, in_doubt, is_closed, callers }, fastrand::Rng::with_seed(harness::seed()));
        for caller in 0..CALLERS {
            let (client, done, is_closed) = (bank.client.clone(), bank.done.clone(), bank.is_closed.clone());
            let (in_doubt, mut rng) = (bank.in_doubt.clone(), rng.fork());
            bank.callers.spawn(async move {
                while !is_closed.load(Relaxed) {
                    match client.commit(transfer(caller, &mut rng)).await {
                        Ok(_) => done[caller].fetch_add(1, Relaxed),
                        Err(error) if error.kind() == ErrorKind::Unknown => in_doubt.fetch_add(1, Relaxed),
                        Err(error) => panic!("{error}"),
                    };
                }
            });
        }
        bank.wait_for_progress().await;
        bank
    }

    pub fn transfers(&self) -> i64 {
        self.done.iter().map(|done| done.load(Relaxed)).sum()
    }

    pub fn in_doubt(&self) -> i64 {
        self.in_doubt.load(Relaxed)
    }

    /// Waits until every caller has made more transfers.
    pub async fn wait_for_progress(&mut self) {
        let before = self.done.each_ref().map(|done| done.load(Relaxed));
        let progress = async || {
            assert!(self.callers.try_join_next().is_none(), "a transfer has failed");
            let has_gone_on =
                self.done.iter().zip(before).all(|(now, before)| now.load(Relaxed) > before + 3);
            has_gone_on.then_some(()).ok_or(format!("{:?}", self.done))
        };
        wait::until("every caller to make transfers", progress).await.unwrap();
        audit(&self.client).await;
    }

    pub async fn close(mut self) {
        self.wait_for_progress().await;
        self.is_closed.store(true, Relaxed);
        std::mem::take(&mut self.callers).join_all().await;
        let unacknowledged = audit(&self.client).await - self.transfers();
        assert!((0..=self.in_doubt()).contains(&unacknowledged), "{unacknowledged}");
    }
}
