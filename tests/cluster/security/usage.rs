//! Sizes and key names are shown only to those who may read them.

use disco_client::{Client, ErrorKind, Mode, NamespaceOptions};
use disco_testbed::wait;

use super::{client, kind, plan, secrets, set_tokens};
use crate::harness;
use crate::sample::fill_tenants;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_token_sees_the_sizes_keys_and_warnings_of_its_own_namespaces() {
    let cluster = harness::start(plan(2)).await;
    set_tokens(&cluster, "the-token-of-default read:default\nthe-token-of-the-shop read:shop").await;
    let admin = client(&cluster, secrets(&cluster).token.expose()).await;
    let shop = admin.create_namespace("shop", NamespaceOptions::new(Mode::Locality)).await.unwrap();
    fill_tenants(&shop).await;
    let outsider = client(&cluster, "the-token-of-default").await;
    let insider = client(&cluster, "the-token-of-the-shop").await.with_namespace("shop");

    let warned = async || insider.status().await.unwrap().warnings.pop().ok_or("none".to_owned());
    assert!(wait::until("the warning", warned).await.unwrap().contains("shop"));
    assert_eq!(outsider.status().await.unwrap().warnings, [""; 0]);

    // A namespace that does not exist is refused alike.
    for name in ["shop", "absent"] {
        assert_eq!(kind(outsider.namespace_stats(name).await), ErrorKind::Forbidden);
        assert_eq!(kind(outsider.with_namespace(name).locate("key").await), ErrorKind::Forbidden);
    }
    assert_eq!(insider.locate("tenants/1/a").await.unwrap().routing_key, "tenants/");
    for (caller, own) in [(&outsider, "default"), (&insider, "shop")] {
        let all = caller.all_namespace_stats().await.unwrap();
        assert_eq!(Vec::from_iter(all.iter().map(|stats| &stats.name)), [own]);
    }

    let named = async |caller: &Client| {
        let mut names = Vec::from_iter(caller.top().await.unwrap().keys.into_iter().map(|key| key.namespace));
        names.sort();
        names.dedup();
        names
    };
    let both_are_busy = async || {
        for _ in 0..20 {
            tokio::try_join!(admin.get("busy"), shop.get("busy")).unwrap();
        }
        let names = named(&admin).await;
        if names == ["default", "shop"] { Ok(()) } else { Err(format!("{names:?}")) }
    };
    wait::until("keys of both namespaces", both_are_busy).await.unwrap();
    assert_eq!([named(&outsider).await, named(&insider).await], [["default"], ["shop"]]);
}
