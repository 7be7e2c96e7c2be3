//! Asks the servers for their route maps: one round at a time, however many calls want one.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::Duration;

use disco_proto::v1::{Failure, Reason};
use futures::stream::{FuturesUnordered, StreamExt};
use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::peer::fetch_map;
use super::{Cluster, Peer};
use crate::retry::MAX_PAUSE;

/// An idle client looks this often, so that its next write has a tick that servers still remember.
const IDLE_INTERVAL: Duration = Duration::from_secs(15);
/// This many servers are asked at once, and the rest only if none of them has answered after `WIDEN_AFTER`.
const FIRST_ASKED: usize = 3;
const WIDEN_AFTER: Duration = Duration::from_millis(100);
/// After one answer, the wait for others, which may have a newer map.
const STRAGGLERS: Duration = Duration::from_millis(20);
const ROUND_TIMEOUT: Duration = Duration::from_secs(2);
/// While servers are down, keeps their clients from flooding the coordinator with sessions.
const COORDINATOR_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub(super) enum Verdict {
    /// A server of this cluster answered, and its map was taken in.
    Answered,
    /// None did, and another cluster answered at an address that was this one's.
    Replaced(String),
    /// None did, and one refused the token.
    Refused(Failure),
    /// None did, for this reason.
    Silent(String),
}

pub(super) struct Surveyor {
    wanted: Arc<Notify>,
    /// The number of the newest round.
    begun: Arc<AtomicU64>,
    /// The number and verdict of the last round that ended.
    ended: watch::Receiver<(u64, Verdict)>,
    task: AbortHandle,
}

impl Surveyor {
    pub fn start(cluster: Weak<Cluster>) -> Self {
        let (wanted, begun) = (Arc::new(Notify::new()), Arc::new(AtomicU64::new(0)));
        let (report, ended) = watch::channel((0, Verdict::Answered));
        let task = tokio::spawn(run(cluster, wanted.clone(), begun.clone(), report)).abort_handle();
        Self { wanted, begun, ended, task }
    }

    pub fn request(&self) {
        self.wanted.notify_one();
    }

    /// The verdict of a round that begins after this call does.
    pub async fn survey(&self) -> Verdict {
        let next = self.begun.load(SeqCst) + 1;
        self.request();
        let verdict =
            self.ended.clone().wait_for(|(round, _)| *round >= next).await.map(|ended| ended.1.clone());
        match verdict {
            Ok(verdict) => verdict,
            // The client's runtime has stopped, which leaves the caller its deadline.
            Err(_) => std::future::pending().await,
        }
    }
}

impl Drop for Surveyor {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn run(
    cluster: Weak<Cluster>,
    wanted: Arc<Notify>,
    begun: Arc<AtomicU64>,
    report: watch::Sender<(u64, Verdict)>,
) {
    let mut next_lookup = Instant::now();
    loop {
        let _ = timeout(IDLE_INTERVAL, wanted.notified()).await;
        let Some(cluster) = cluster.upgrade() else { return };
        let round = begun.fetch_add(1, SeqCst) + 1;
        let mut verdict = ask(&cluster, cluster.routes().everyone()).await;
        if !matches!(verdict, Verdict::Answered)
            && cluster.seeds.are_members()
            && Instant::now() >= next_lookup
        {
            verdict = ask_listed_members(&cluster).await.unwrap_or(verdict);
            next_lookup = Instant::now() + COORDINATOR_INTERVAL;
        }
        drop(cluster);
        report.send_replace((round, verdict));
        sleep(MAX_PAUSE).await;
    }
}

async fn ask_listed_members(cluster: &Cluster) -> Option<Verdict> {
    let addresses = cluster.seeds.addresses().await.ok()?;
    let routes = cluster.routes();
    let members: Vec<_> = addresses.iter().filter_map(|address| routes.peer(address)).collect();
    members.iter().for_each(|member| member.claim());
    Some(ask(cluster, members).await).filter(|verdict| !matches!(verdict, Verdict::Silent(_)))
}

async fn ask(cluster: &Cluster, peers: Vec<Arc<Peer>>) -> Verdict {
    let mut asked = FuturesUnordered::new();
    let question = |peer: Arc<Peer>| async move { (fetch_map(peer.address(), peer.channel()).await, peer) };
    let mut peers = peers.into_iter();
    asked.extend(peers.by_ref().take(FIRST_ASKED).map(question));
    let mut end = Instant::now() + WIDEN_AFTER;
    let mut widened = false;
    let mut verdict = Verdict::Silent("no server answers".to_owned());
    loop {
        let Ok(Some((result, peer))) = timeout_at(end, asked.next()).await else {
            if widened || matches!(verdict, Verdict::Answered) {
                return verdict;
            }
            asked.extend(peers.by_ref().map(question));
            (end, widened) = (Instant::now() + ROUND_TIMEOUT, true);
            continue;
        };
        match result {
            Ok((map, tick)) if map.cluster_id == cluster.id => {
                peer.claim();
                peer.forgive();
                cluster.learn(map, tick);
                verdict = Verdict::Answered;
                end = end.min(Instant::now() + STRAGGLERS);
            }
            Ok((map, _)) => {
                peer.shun();
                if peer.is_claimed() && matches!(verdict, Verdict::Silent(_)) {
                    verdict = Verdict::Replaced(format!(
                        "another cluster ({:?}) answers at {}, and no server of this client's ({:?}) does; connect \
                         again to use the new one",
                        map.cluster_id,
                        peer.address(),
                        cluster.id
                    ));
                }
            }
            Err(failure) if matches!(verdict, Verdict::Silent(_)) => {
                verdict = match failure.reason() {
                    Reason::Unauthenticated if peer.is_claimed() => Verdict::Refused(failure),
                    _ => Verdict::Silent(format!("cannot reach a server ({})", failure.message)),
                };
            }
            Err(_) => {}
        }
    }
}
