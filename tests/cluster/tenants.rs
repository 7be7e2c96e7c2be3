//! Routing by a delimiter.

use std::collections::BTreeSet;

use disco_client::{Batch, ErrorKind, Mode, Range, Trace};
use disco_proto::v1::GetRouteMapRequest;
use disco_proto::v1::admin_client::AdminClient;

use crate::harness::{self, Backend};
use crate::sample::{by_tenant, connect, read_all};

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn tenants_spread_over_the_shards_and_each_has_batches_and_snapshots() {
    let cluster = harness::start(harness::plan(Backend::Embedded).init_args(&["--shards", "8"])).await;
    let db = by_tenant(&connect(&cluster).await).await;
    let listed = db.namespaces().await.unwrap().pop().unwrap();
    let settings = (listed.mode, listed.prefix_len, listed.delimiter, listed.segments);
    assert_eq!(settings, (Mode::Locality, None, Some("/".into()), Some(2)));

    let tenants: Vec<_> =
        (0..200).map(|number| format!("tenants/{}{number}/", "x".repeat(number % 9))).collect();
    let open = |tenant: &String| {
        db.batch(Batch::new().put(format!("{tenant}a"), "").put(format!("{tenant}b/c"), ""))
    };
    futures::future::try_join_all(tenants.iter().map(open)).await.unwrap();
    let mut admin = AdminClient::connect(format!("http://{}", cluster.address(0))).await.unwrap();
    let map = admin.get_route_map(GetRouteMapRequest {}).await.unwrap().into_inner().route_map.unwrap();
    let shard_of =
        |tenant: &String| map.shard(map.namespace("tenants").unwrap().token(tenant.as_bytes())).unwrap().id;
    assert_eq!(tenants.iter().map(shard_of).collect::<BTreeSet<_>>().len(), 8);

    let refusal = db.batch(Batch::new().put("tenants/1/a", "").put("tenants/10/a", "")).await.unwrap_err();
    assert!(
        refusal.kind() == ErrorKind::Invalid
            && refusal.to_string().contains(r#""tenants/1/" and "tenants/10/""#),
        "{refusal}"
    );

    let path = cluster.dir().join("trace.jsonl");
    let trace = Trace::create(&path).unwrap();
    let db = cluster.client().namespace("tenants").trace(trace.clone()).connect().await.unwrap();
    let by_bounds = Range::all().start("tenants/0/a").end("tenants/0/z");
    for (range, keys) in [(Range::prefix("tenants/0/"), 2), (by_bounds, 2), (Range::prefix("tenants/"), 400)]
    {
        assert_eq!(read_all(&db, range).await.len(), keys);
    }
    trace.flush().await.unwrap();
    let text = std::fs::read_to_string(path).unwrap();
    let ranges = text.lines().filter(|line| line.contains("getrange"));
    assert_eq!(Vec::from_iter(ranges.map(|line| line.contains(r#""snapshot":true"#))), [true, true, false]);
}
