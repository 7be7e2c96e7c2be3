//! The crate `etcd-client`, whose locks and elections run on the server. A real etcd must pass the same checks.

use std::pin::pin;

use disco_testbed::peers::EtcdCluster;
use disco_testbed::wait;
use etcd_client::*;
use futures::FutureExt;

use super::{plan, start};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs etcd"]
async fn the_crate_works_as_on_etcd() {
    let ((cluster, _), etcd) = (start(plan()).await, EtcdCluster::start(1).await.unwrap());
    for endpoints in [etcd.url().addresses, cluster.etcd_endpoints()] {
        let mut client = Client::connect(&endpoints, None).await.unwrap();
        keys_and_leases(&mut client).await;
        locks(&mut client).await;
        elections(&mut client).await;
        let (members, status) = (client.member_list().await.unwrap(), client.status().await.unwrap());
        let mut urls =
            Vec::from_iter(members.members().iter().map(|it| it.client_urls()[0].replace("http://", "")));
        urls.retain(|url| endpoints.contains(url));
        assert_eq!(urls.len(), endpoints.len());
        assert!(
            members.members().iter().any(|member| member.id() == status.leader()) && status.db_size() > 0
        );
        assert!(client.alarm(AlarmAction::Get, AlarmType::None, None).await.unwrap().alarms().is_empty());
    }
    let mut client = Client::connect(cluster.etcd_endpoints(), None).await.unwrap();
    assert!(text_of(client.snapshot().await).contains("disco backup"));
    assert!(text_of(client.member_remove(1).await).contains("disco drain"));
    assert!(text_of(client.user_add("ann", "secret", None).await).contains("--access-file"));
}

fn text_of<T>(refused: Result<T, Error>) -> String {
    match refused.err() {
        Some(Error::GRpcStatus(status)) => status.message().to_owned(),
        other => panic!("{other:?}"),
    }
}

async fn new_lease(client: &mut Client) -> i64 {
    client.lease_grant(600, None).await.unwrap().id()
}

async fn await_contenders(client: &mut Client, name: &str, count: i64) {
    let counted = async || {
        let found =
            client.get(format!("{name}/"), Some(GetOptions::new().with_prefix())).await.unwrap().count();
        (found == count).then_some(()).ok_or(found.to_string())
    };
    wait::until("contenders", counted).await.unwrap();
}

async fn keys_and_leases(client: &mut Client) {
    let mut watch = client.watch("k", Some(WatchOptions::new().with_prev_key())).await.unwrap();
    let created = watch.message().await.unwrap().unwrap();
    let lease = new_lease(client).await;
    client.put("k", "1", Some(PutOptions::new().with_lease(lease))).await.unwrap();
    let swap = Txn::new().when([Compare::value("k", CompareOp::Equal, "1")]);
    let swap = swap.and_then([TxnOp::put("k", "2", Some(PutOptions::new().with_ignore_lease()))]);
    assert!(
        client.txn(swap.clone()).await.unwrap().succeeded() && !client.txn(swap).await.unwrap().succeeded()
    );
    let (mut keeper, mut renewals) = client.lease_keep_alive(lease).await.unwrap();
    keeper.keep_alive().await.unwrap();
    assert_eq!(renewals.message().await.unwrap().unwrap().ttl(), 600);
    client.lease_revoke(lease).await.unwrap();
    let mut seen = Vec::new();
    while seen.len() < 3 {
        let response = watch.message().await.unwrap().unwrap();
        let value = |kv: Option<&KeyValue>| kv.map_or("-", |kv| kv.value_str().unwrap()).to_owned();
        seen.extend(response.events().iter().map(|it| format!("{}>{}", value(it.prev_kv()), value(it.kv()))));
    }
    assert_eq!(seen, ["->1", "1>2", "2>"]);
    watch.request_progress().await.unwrap();
    let progress = watch.message().await.unwrap().unwrap();
    assert_eq!((progress.watch_id(), progress.header().unwrap().revision()), (-1, 4));
    watch.cancel(created.watch_id()).await.unwrap();
    assert!(watch.message().await.unwrap().unwrap().canceled());
}

async fn locks(client: &mut Client) {
    let leases = [new_lease(client).await, new_lease(client).await, new_lease(client).await];
    let lock = |lease| {
        let mut client = client.clone();
        async move { client.lock("l", Some(LockOptions::new().with_lease(lease))).await }
    };
    let [first, leaving, last] = leases.map(lock);
    let (again, orphan) = (lock(leases[0]), lock(leases[1]));
    let held = first.await.unwrap();
    assert_eq!(held.key(), format!("l/{:x}", leases[0]).as_bytes());
    assert_eq!(again.await.unwrap().key(), held.key());
    let leaving = tokio::spawn(leaving);
    await_contenders(client, "l", 2).await;
    let mut last = pin!(tokio::spawn(last));
    await_contenders(client, "l", 3).await;
    // One that gives up leaves the line, and the one behind it still waits for the holder.
    leaving.abort();
    await_contenders(client, "l", 2).await;
    assert!(last.as_mut().now_or_never().is_none());
    client.unlock(held.key()).await.unwrap();
    assert_eq!(last.await.unwrap().unwrap().key(), format!("l/{:x}", leases[2]).as_bytes());

    let orphan = tokio::spawn(orphan);
    await_contenders(client, "l", 2).await;
    for lease in [leases[1], leases[2]] {
        client.lease_revoke(lease).await.unwrap();
    }
    // Debian's etcd would give it the lock with no key.
    if client.status().await.unwrap().version().starts_with("3.5") {
        assert_eq!(text_of(orphan.await.unwrap()), "mutex: session is expired");
    }
    assert!(client.lock("l", None).await.is_ok());
}

async fn elections(client: &mut Client) {
    assert_eq!(text_of(client.leader("e").await), "election: no leader");
    let (ann, bob) = (new_lease(client).await, new_lease(client).await);
    let won = client.campaign("e", "ann", ann).await.unwrap().take_leader().unwrap();
    let mut news = client.observe("e").await.unwrap();
    let mut next =
        async || news.message().await.unwrap().unwrap().kv().unwrap().value_str().unwrap().to_owned();
    assert_eq!(next().await, "ann");
    let mut other = client.clone();
    let waiting = tokio::spawn(async move { other.campaign("e", "bob", bob).await });
    await_contenders(client, "e", 2).await;
    let as_leader = || Some(ProclaimOptions::new().with_leader(won.clone()));
    client.proclaim("still ann", as_leader()).await.unwrap();
    assert_eq!((next().await.as_str(), waiting.is_finished()), ("still ann", false));
    client.resign(Some(ResignOptions::new().with_leader(won.clone()))).await.unwrap();
    assert_eq!(waiting.await.unwrap().unwrap().leader().unwrap().lease(), bob);
    assert_eq!(
        (next().await.as_str(), client.leader("e").await.unwrap().kv().unwrap().value()),
        ("bob", &b"bob"[..])
    );
    assert_eq!(text_of(client.proclaim("ann again", as_leader()).await), "election: not leader");
    client.lease_revoke(bob).await.unwrap();
    client.campaign("e", "ann is back", ann).await.unwrap();
    assert_eq!(next().await, "ann is back");
}
