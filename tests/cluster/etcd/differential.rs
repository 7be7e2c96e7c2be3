//! The same calls go to DISCO and to a real etcd, and must get the same answers. `docs/use/etcd.md` lists where they differ.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use disco_adapters::etcd_rpc::*;
use disco_etcd::messages::request_op::Request;
use disco_etcd::messages::watch_request::RequestUnion;
use disco_etcd::messages::*;
use disco_testbed::peers::EtcdCluster;
use disco_testbed::wait;
use prost::Message;

use super::caller::*;
use super::random::{KEYS, LONG, Random};
use super::{owner_and_caller, plan, start};
use crate::harness;

const ROUNDS: usize = 24;
const CALLS_A_ROUND: usize = 100;
const DUPLICATE: &str = "etcdserver: duplicate key given in txn request";

/// Leaves out what tells the two stores apart.
trait Comparable: Message + Default + PartialEq + Debug + 'static {
    fn header(&mut self) -> &mut Option<ResponseHeader>;

    fn tidy(&mut self) {}
}

macro_rules! comparable {
    ($($response:ty $(=> $tidy:expr)?),*) => {$(
        impl Comparable for $response {
            fn header(&mut self) -> &mut Option<ResponseHeader> {
                &mut self.header
            }
            $(fn tidy(&mut self) {
                let tidy: fn(&mut Self) = $tidy;
                tidy(self)
            })?
        }
    )*};
}

comparable!(
    RangeResponse, PutResponse, DeleteRangeResponse, TxnResponse, HeaderResponse, LeaseResponse,
    LeaseLeasesResponse => |it| it.leases.sort_by_key(|lease| lease.id),
    LeaseTimeToLiveResponse => |it| {
        it.keys.sort();
        it.ttl = if (it.granted_ttl - 600..it.granted_ttl).contains(&it.ttl) && it.ttl > 0 { 1 } else { it.ttl };
    }
);

struct Pair {
    disco: Caller,
    etcd: Caller,
    random: Random,
    /// The texts of the errors that both have given.
    errors: BTreeSet<String>,
}

async fn tidied<T: Comparable>(
    caller: &Caller,
    path: &'static str,
    request: impl Message + 'static,
) -> Answer<T> {
    let mut response: T = caller.call(path, request).await?;
    let revision = response.header().unwrap().revision;
    *response.header() = Some(ResponseHeader { revision, ..Default::default() });
    response.tidy();
    Ok(response)
}

impl Pair {
    async fn both<T: Comparable>(
        &mut self,
        path: &'static str,
        request: impl Message + Clone + Debug + 'static,
    ) -> Answer<T> {
        let ours = tidied(&self.disco, path, request.clone()).await;
        self.agree(path, request, ours).await
    }

    async fn agree<T: Comparable>(
        &mut self,
        path: &'static str,
        request: impl Message + Clone + Debug + 'static,
        mut ours: Answer<T>,
    ) -> Answer<T> {
        let shown: String = format!("{request:?}").chars().take(3_000).collect();
        assert_eq!(ours, tidied(&self.etcd, path, request).await, "DISCO, and then etcd, to {path} {shown}");
        match &mut ours {
            Ok(response) => self.random.revision = response.header().unwrap().revision,
            Err((_, text)) => drop(self.errors.insert(text.clone())),
        }
        ours
    }

    async fn any_call(&mut self) {
        let (kind, random) = (self.random.rng.u8(..100), &mut self.random);
        let (range, put, delete, txn, id) =
            (random.range(), random.put(), random.delete(), random.txn(2), random.lease());
        let (keys, ttl) = (random.rng.bool(), if random.rarely() { i64::MAX } else { LONG + id });
        match kind {
            0..25 => drop(self.both::<RangeResponse>(RANGE, range).await),
            25..50 => drop(self.both::<PutResponse>(PUT, put).await),
            50..54 => drop(self.both::<DeleteRangeResponse>(DELETE_RANGE, delete).await),
            54..84 => {
                let ours = tidied::<TxnResponse>(&self.disco, TXN, txn.clone()).await;
                if !ours.as_ref().is_err_and(|(_, text)| text == DUPLICATE && may_pass_in_etcd(&txn)) {
                    drop(self.agree(TXN, txn, ours).await);
                }
            }
            84..91 => drop(self.both::<LeaseResponse>(GRANT, LeaseGrantRequest { id, ttl }).await),
            91..93 => drop(self.both::<HeaderResponse>(REVOKE, LeaseId { id }).await),
            // One message each way, which looks like any other call.
            93..95 => drop(self.both::<LeaseResponse>(KEEP_ALIVE, LeaseId { id }).await),
            95..99 => {
                let asked = LeaseTimeToLiveRequest { id, keys };
                drop(self.both::<LeaseTimeToLiveResponse>("/etcdserverpb.Lease/LeaseTimeToLive", asked).await)
            }
            _ => drop(self.both::<LeaseLeasesResponse>("/etcdserverpb.Lease/LeaseLeases", Empty {}).await),
        }
    }

    /// Puts every key and then deletes it, which gives each watch a last event. Returns the revision of the puts.
    async fn touch_every_key(&mut self) -> i64 {
        self.both::<TxnResponse>(TXN, all_of(KEYS.map(|key| Request::RequestPut(put(key, "last")))))
            .await
            .unwrap();
        let all = DeleteRangeRequest { key: EVERY_KEY, range_end: EVERY_KEY, prev_kv: false };
        self.both::<DeleteRangeResponse>(DELETE_RANGE, all).await.unwrap();
        self.random.revision - 1
    }
}

/// etcd does not see that a put lies in a delete with no end, or in one of a later nested Txn.
fn may_pass_in_etcd(txn: &TxnRequest) -> bool {
    [&txn.success, &txn.failure].into_iter().any(|branch| {
        let requests = || branch.iter().filter_map(|operation| operation.request.as_ref());
        requests().filter(|request| matches!(request, Request::RequestTxn(_))).count() > 1
            || requests().any(|request| match request {
                Request::RequestDeleteRange(delete) => delete.range_end == EVERY_KEY,
                Request::RequestTxn(nested) => may_pass_in_etcd(nested),
                _ => false,
            })
    })
}

/// What one stream has been told.
#[derive(Default, Debug, PartialEq)]
struct Told {
    /// The id, the revision and the reason for any refusal.
    created: Vec<(i64, i64, String)>,
    events: BTreeMap<i64, Vec<Event>>,
    compacted: BTreeMap<i64, i64>,
}

impl Told {
    async fn read_until(&mut self, stream: &mut Watches, is_done: impl Fn(&Self) -> bool) {
        while !is_done(self) {
            let WatchResponse { header, watch_id, created, compact_revision, cancel_reason, events, .. } =
                stream.next().await;
            self.created.extend(created.then(|| (watch_id, header.unwrap().revision, cancel_reason)));
            self.compacted.extend((compact_revision != 0).then_some((watch_id, compact_revision)));
            let revision = |event: Option<&Event>| Some(event?.kv.as_ref()?.mod_revision);
            let earlier = revision(self.events.get(&watch_id).and_then(|events| events.last()));
            assert!(events.is_empty() || earlier < revision(events.first()), "a revision is split");
            events.into_iter().for_each(|event| self.events.entry(watch_id).or_default().push(event));
        }
    }

    /// Whether each watch has had its last event, or has been told that it is too late.
    fn has_ended(&self, asked: &[WatchCreateRequest], last_puts: i64) -> bool {
        asked.iter().zip(&self.created).filter(|(_, (id, ..))| *id >= 0).all(|(asked, (id, ..))| {
            let (key, last) = (asked.key.clone().max(EVERY_KEY), last_puts + i64::from(asked.filters != [1]));
            let has_keys = KEYS.iter().any(|other| span_of(&key, &asked.range_end).contains(other));
            let reached =
                self.events.get(id).and_then(|events| Some(events.last()?.kv.as_ref()?.mod_revision));
            !has_keys || reached == Some(last) || self.compacted.contains_key(id)
        })
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs etcd"]
async fn random_calls_and_watches_get_the_answers_of_etcd() {
    let ((mut cluster, _), etcd) = (start(plan()).await, EtcdCluster::start(1).await.unwrap());
    let random = Random { rng: fastrand::Rng::with_seed(harness::seed()), revision: 1 };
    let (owner, disco) = owner_and_caller(&cluster).await;
    let mut pair =
        Pair { disco, etcd: Caller::new(&etcd.url().addresses[0]), random, errors: BTreeSet::new() };
    let (mut compacted, mut events, mut too_late) = (0, 0, 0);
    for round in 0..ROUNDS {
        // Debian's etcd loses a delete at exactly the compacted revision.
        let mut asked =
            Vec::from_iter((0..6).map(|_| pair.random.watch(compacted + 1..=pair.random.revision + 1)));
        asked.extend((compacted > 2).then(|| every_event(compacted - 1)));
        let mut streams = Vec::new();
        for caller in [&pair.disco, &pair.etcd] {
            let (mut stream, mut told) = (caller.watch(asked[0].clone()).await, Told::default());
            asked[1..].iter().for_each(|create| stream.send(RequestUnion::CreateRequest(create.clone())));
            told.read_until(&mut stream, |told| told.created.len() == asked.len()).await;
            streams.push((stream, told));
        }
        for call in 0..CALLS_A_ROUND {
            if (round, call) == (ROUNDS / 2, CALLS_A_ROUND / 2) {
                cluster.kill(owner);
            }
            pair.any_call().await;
        }
        let last_puts = pair.touch_every_key().await;
        for (stream, told) in &mut streams {
            told.read_until(stream, |told| told.has_ended(&asked, last_puts)).await;
        }
        assert_eq!(streams[0].1, streams[1].1, "DISCO, and then etcd, to {asked:?}");
        events += streams[0].1.events.values().map(Vec::len).sum::<usize>();
        too_late += streams[0].1.compacted.len();
        for _ in 0..2 {
            let revision = pair.random.revision().max(1);
            if pair
                .both::<HeaderResponse>(COMPACT, CompactionRequest { revision, physical: true })
                .await
                .is_ok()
            {
                compacted = revision;
            }
        }
    }
    assert!(events > 500 && too_late > 5 && pair.errors.len() >= 8, "{events} {too_late} {:?}", pair.errors);
    corner_cases(&mut pair).await;
}

/// Those that chance does not reach.
async fn corner_cases(pair: &mut Pair) {
    let gets = |count| (0..count).map(|_| Request::RequestRange(everything()));
    for (outer, inner, is_allowed) in [(127, 0, true), (128, 0, false), (63, 64, true), (63, 65, false)] {
        let txn = all_of(gets(outer).chain([Request::RequestTxn(all_of(gets(inner)))]));
        assert_eq!(pair.both::<TxnResponse>(TXN, txn).await.is_ok(), is_allowed);
    }
    for (bytes, is_allowed) in [(1_500_000, true), (1_600_000, false), (2_200_000, false)] {
        assert_eq!(pair.both::<PutResponse>(PUT, put("large", vec![7; bytes])).await.is_ok(), is_allowed);
    }
    pair.both::<LeaseResponse>(GRANT, LeaseGrantRequest { id: 8, ttl: i64::MAX }).await.unwrap_err();

    // The shortest lease. Its keys are put in one call, and go in one revision.
    let start = pair.random.revision + 1;
    let mut outcomes = Vec::new();
    for caller in [&pair.disco, &pair.etcd] {
        let granted: LeaseResponse = caller.call(GRANT, LeaseGrantRequest { id: 9, ttl: -5 }).await.unwrap();
        caller
            .done(
                TXN,
                all_of(["y", "x"].map(|key| Request::RequestPut(PutRequest { lease: 9, ..put(key, "v") }))),
            )
            .await;
        outcomes.push((granted.ttl, caller));
    }
    for (ttl, caller) in outcomes {
        let events = caller.watch(every_event(start)).await.events(4).await;
        let next = start + 1;
        assert_eq!((ttl, events.join(" ")), (2, format!("y=v@{start} x=v@{start} x=@{next} y=@{next}")));
        let is_gone = async || (caller.lease(9).await.ttl == -1).then_some(()).ok_or(String::new());
        wait::until("the lease to go", is_gone).await.unwrap();
    }
}
