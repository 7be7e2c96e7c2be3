//! Rights to namespaces, on every path that a call can take.

use disco_client::{ErrorKind, Mode, NamespaceOptions, Range, Transaction, Watch};
use disco_proto::v1::change::Action;
use disco_proto::v1::kv_client::KvClient;
use disco_proto::v1::{
    self, Change, GetRangeRequest, GetRequest, PutRequest, Reason, TransactRequest, WatchRequest,
};
use futures::TryStreamExt;
use tonic::Code;

use super::{client, dialer, kind, plan, set_tokens};
use crate::events::Events;
use crate::harness;
use crate::survivors::HOUR;

const SHOP: &str = "the-token-of-the-shop";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn rights_follow_the_name_through_forwarding_ids_and_a_remade_namespace() {
    let cluster = harness::start(plan(2)).await;
    set_tokens(&cluster, &format!("{SHOP} admin:orders read:prices")).await;
    let (admin, shop) = (cluster.client().connect().await.unwrap(), client(&cluster, SHOP).await);
    let plain = || NamespaceOptions::new(Mode::Default);
    let orders = shop.create_namespace("orders", plain()).await.unwrap();
    admin.create_namespace("prices", plain()).await.unwrap().put("tea", "3").await.unwrap();
    admin.put("secret", "x").await.unwrap();

    // Sent together, so that they share messages.
    let prices = shop.with_namespace("prices");
    for key in 0..8 {
        let key = key.to_string();
        let (order, read, write, other) = tokio::join!(
            orders.put(&key, "v"),
            prices.get("tea"),
            prices.put("tea", "0"),
            shop.get("secret")
        );
        order.unwrap();
        assert_eq!(read.unwrap().unwrap().value, "3");
        assert_eq!((kind(write), kind(other)), (ErrorKind::Forbidden, ErrorKind::Forbidden));
    }
    assert_eq!(orders.get_range(Range::prefix("")).try_collect::<Vec<_>>().await.unwrap().len(), 8);
    assert_eq!(kind(shop.get_range(Range::prefix("")).next_entry().await), ErrorKind::Forbidden);
    assert_eq!(kind(shop.count(Range::all()).await), ErrorKind::Forbidden);
    let view = (0..8).fold(Transaction::new(), |view, key| view.read(key.to_string()));
    assert_eq!(prices.commit(view.clone()).await.unwrap().reads.len(), 8);
    assert_eq!(kind(prices.commit(view.clone().delete("tea")).await), ErrorKind::Forbidden);
    assert_eq!(kind(shop.commit(view).await), ErrorKind::Forbidden);
    let changes = vec![Change { key: "tea".into(), action: Some(Action::Delete(true)), ttl_ms: None }];
    let mut kv = KvClient::new(dialer(&cluster, Some(SHOP)).channel(&cluster.address(0)).unwrap());
    let refused =
        kv.transact(TransactRequest { changes, namespace: "prices".into(), ..Default::default() }).await;
    assert_eq!(refused.unwrap_err().code(), tonic::Code::PermissionDenied);
    assert_eq!(kind(shop.get_many(["secret"]).await.unwrap().remove(0)), ErrorKind::Forbidden);
    assert_eq!(kind(shop.watch(Watch::key("secret")).await), ErrorKind::Forbidden);
    assert_eq!(kind(prices.renew("tea", HOUR).await), ErrorKind::Forbidden);
    assert_eq!(kind(shop.set_history("prices", HOUR).await), ErrorKind::Forbidden);
    assert_eq!(kind(prices.add("tea", 1).await), ErrorKind::Forbidden);
    assert_eq!(kind(prices.delete_range(Range::all()).await), ErrorKind::Forbidden);
    assert_eq!((prices.count(Range::all()).await.unwrap(), orders.add("n", 1).await.unwrap()), (1, 1));
    assert_eq!(kind(shop.drop_namespace("prices").await), ErrorKind::Forbidden);
    assert_eq!(kind(shop.create_namespace("more", plain()).await), ErrorKind::Forbidden);

    // Of the two servers, one has to forward each key.
    for address in cluster.endpoints() {
        let mut kv = KvClient::new(dialer(&cluster, Some(SHOP)).channel(&address).unwrap());
        let get = GetRequest { key: "tea".into(), namespace: "prices".into(), ..Default::default() };
        assert_eq!(kv.get(get).await.unwrap().into_inner().value, "3");
        let put = PutRequest { key: "tea".into(), namespace: "prices".into(), ..Default::default() };
        assert_eq!(kv.put(put).await.unwrap_err().code(), Code::PermissionDenied);
        let mixed = GetRangeRequest { namespace: "orders".into(), namespace_id: 1, ..Default::default() };
        assert_eq!(kv.get_range(mixed).await.unwrap_err().code(), Code::PermissionDenied);
    }

    admin.drop_namespace("orders").await.unwrap();
    assert_eq!(kind(orders.get("0").await), ErrorKind::NoNamespace);
    admin.create_namespace("orders", plain()).await.unwrap();
    assert_eq!(orders.get("0").await.unwrap(), None);
    orders.put("0", "again").await.unwrap();

    // Ids 1 to 4 were default, orders, prices and orders. A call for the next must not wait for it to be made.
    let operation = Some(v1::call::Operation::Get("k".into()));
    let calls =
        v1::Calls { calls: vec![v1::Call { id: 1, namespace_id: 5, operation }], ..Default::default() };
    let mut kv = KvClient::new(dialer(&cluster, Some(SHOP)).channel(&cluster.address(0)).unwrap());
    let mut replies = kv.multiplex(futures::stream::iter([calls])).await.unwrap().into_inner();
    let outcome = replies.message().await.unwrap().unwrap().replies.remove(0).outcome;
    assert!(matches!(&outcome, Some(v1::reply::Outcome::Failure(no)) if no.reason() == Reason::Unavailable));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_revoked_token_stops_working_on_streams_that_are_open() {
    let cluster = harness::start(plan(1)).await;
    set_tokens(&cluster, &format!("{SHOP} write:default")).await;
    let (shop, unused) = (client(&cluster, SHOP).await, client(&cluster, SHOP).await);
    for key in 0..16 {
        shop.put([key], vec![key; 256 << 10]).await.unwrap();
    }
    let mut range = shop.get_range(Range::prefix(""));
    range.next_entry().await.unwrap().unwrap();

    set_tokens(&cluster, &format!("{SHOP} read:default")).await;
    assert_eq!(kind(shop.delete([0]).await), ErrorKind::Forbidden);
    assert!(shop.get([0]).await.unwrap().is_some());
    let mut kv = KvClient::new(dialer(&cluster, Some(SHOP)).channel(&cluster.address(0)).unwrap());
    let mut watches: [Events; 2] = [
        shop.watch(Watch::prefix("")).await.unwrap().into(),
        kv.watch(WatchRequest::default()).await.unwrap().into_inner().into(),
    ];
    let admin = cluster.client().connect().await.unwrap();
    admin.put("before", "").await.unwrap();
    for events in &mut watches {
        events.expect(&["ready", "put before="]).await;
    }

    set_tokens(&cluster, "").await;
    admin.put("after", "").await.unwrap();
    for events in &mut watches {
        assert_eq!(kind(events.next().await), ErrorKind::Unauthenticated);
    }
    assert_eq!(kind(range.try_collect::<Vec<_>>().await), ErrorKind::Unauthenticated);
    for client in [&shop, &unused] {
        assert_eq!(kind(client.delete([0]).await), ErrorKind::Unauthenticated);
        assert_eq!(kind(client.namespaces().await), ErrorKind::Unauthenticated);
        assert_eq!(kind(client.status().await), ErrorKind::Unauthenticated);
    }
    assert!(admin.get([0]).await.unwrap().is_some());
    assert!(!format!("{:?}", cluster.client().token(SHOP)).contains(SHOP));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn refusals_show_in_the_metrics() {
    let cluster = harness::start(plan(1).serve_args(&["--http", "127.0.0.1:0"])).await;
    set_tokens(&cluster, &format!("{SHOP} read:orders")).await;
    for token in [None, Some(SHOP)] {
        let mut kv = KvClient::new(dialer(&cluster, token).channel(&cluster.address(0)).unwrap());
        kv.get(GetRequest { key: "k".into(), ..Default::default() }).await.unwrap_err();
        kv.get_range(GetRangeRequest::default()).await.unwrap_err();
    }
    let site = cluster.status().await.unwrap().servers.remove(0).http_address;
    let (_, metrics) = crate::operations::fetch(&site, "/metrics").await.unwrap();
    for reason in ["unauthenticated", "forbidden"] {
        assert!(
            metrics.contains(&format!("disco_call_failures_total{{reason=\"{reason}\"}} 2\n")),
            "{metrics}"
        );
    }
}
