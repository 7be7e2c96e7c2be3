//! Keys, versions, conditions, batches and namespaces, through the Rust client.

use disco_client::{
    Batch, Client, Condition, ErrorKind, MAX_KEY_BYTES, MAX_VALUE_BYTES, Mode, NamespaceOptions, Range,
};
use futures::future::join_all;

use crate::harness::{self, Backend};
use crate::sample::{connect, in_every_mode, read_all};

on_both_backends!(every_mode_keeps_versions_conditions_and_limits, a_namespace_is_its_own_space_of_keys);

async fn every_mode_keeps_versions_conditions_and_limits(backend: Backend) {
    let cluster = harness::start(harness::plan(backend)).await;
    for client in in_every_mode(&connect(&cluster).await).await {
        versions_only_grow(&client).await;
        conditions_decide(&client).await;
        limits_are_exact(&client).await;
        no_increment_is_lost(&client).await;
    }
}

async fn versions_only_grow(client: &Client) {
    assert_eq!(client.get("k").await.unwrap(), None);
    let first = client.put("k", "").await.unwrap();
    let entry = client.get("k").await.unwrap().expect("an empty value is a value");
    assert_eq!((&entry.key[..], &entry.value[..], entry.version), (&b"k"[..], &b""[..], first));
    let deleted = client.delete("k").await.unwrap();
    assert_eq!(client.get("k").await.unwrap(), None);
    let deleted_again = client.delete("k").await.unwrap();
    let last = client.put("k", "v").await.unwrap();
    assert!([first, deleted, deleted_again, last].is_sorted_by(|a, b| a < b));
}

async fn conditions_decide(client: &Client) {
    let first = client.put_if("c", "1", Condition::Absent).await.unwrap();
    let taken = client.put_if("c", "no", Condition::Absent).await.unwrap_err();
    assert_eq!(
        (taken.kind(), taken.conflict().unwrap().found_version),
        (ErrorKind::ConditionFailed, Some(first))
    );
    let second = client.put_if("c", "2", Condition::Version(first)).await.unwrap();
    let stale = client.delete_if("c", Condition::Version(first)).await.unwrap_err();
    assert_eq!(stale.conflict().unwrap().found_version, Some(second));
    assert_eq!(client.get("c").await.unwrap().unwrap().value, "2");
    let deleted = client.delete_if("c", Condition::Version(second)).await.unwrap();
    for version in [second, deleted, 0.into()] {
        let gone = client.put_if("c", "no", Condition::Version(version)).await.unwrap_err();
        assert_eq!(gone.conflict().unwrap().found_version, None);
    }
}

async fn limits_are_exact(client: &Client) {
    let (key, value) = (vec![0xfe; MAX_KEY_BYTES + 1], vec![7; MAX_VALUE_BYTES + 1]);
    client.put(&key[1..], &value[1..]).await.unwrap();
    for (key, value) in [(&key[..], &b""[..]), (&key[1..], &value), (b"", b"")] {
        assert_eq!(client.put(key, value).await.unwrap_err().kind(), ErrorKind::Invalid);
    }
    assert!(client.get(&key[1..]).await.unwrap().unwrap().value == value[1..]);
    assert!(read_all(client, Range::prefix(&key[1..])).await[0].value == value[1..]);
}

async fn no_increment_is_lost(client: &Client) {
    client.put("counter", "").await.unwrap();
    let increment = async || {
        loop {
            let entry = client.get("counter").await.unwrap().unwrap();
            match client
                .put_if("counter", [&entry.value[..], b"+"].concat(), Condition::Version(entry.version))
                .await
            {
                Ok(_) => return,
                Err(error) => assert_eq!(error.kind(), ErrorKind::ConditionFailed),
            }
        }
    };
    join_all((0..40).map(|_| increment())).await;
    assert_eq!(client.get("counter").await.unwrap().unwrap().value.len(), 40);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_batch_is_all_or_nothing() {
    let cluster = harness::start(harness::plan(Backend::Embedded)).await;
    let [spread, client, _] = in_every_mode(&connect(&cluster).await).await;
    let old = client.put("acct/a", "old").await.unwrap();
    let transfer = |version| {
        let batch =
            Batch::new().require("acct/b", Condition::Absent).require("acct/a", Condition::Version(version));
        batch.delete("acct/a").put("acct/b", "overwritten").put("acct/b", "new")
    };

    let conflict = client.batch(transfer(1.into())).await.unwrap_err().conflict().unwrap();
    assert_eq!((conflict.condition, conflict.found_version), (1, Some(old)));
    assert_eq!(
        read_all(&client, Range::prefix("acct")).await,
        [client.get("acct/a").await.unwrap().unwrap()]
    );

    let version = client.batch(transfer(old)).await.unwrap();
    let [entry] = &read_all(&client, Range::prefix("acct")).await[..] else { panic!("not one key") };
    assert_eq!((&entry.key[..], &entry.value[..], entry.version), (&b"acct/b"[..], &b"new"[..], version));

    let fill = |keys: usize, bytes| {
        (0..keys).fold(Batch::new(), |batch, n| batch.put(format!("fill{n:04}"), vec![1; bytes]))
    };
    let refused =
        [Batch::new(), fill(1_001, 0), fill(3, 1 << 20), Batch::new().put("fill", "").put("else", "")];
    for batch in refused {
        assert_eq!(client.batch(batch).await.unwrap_err().kind(), ErrorKind::Invalid);
    }
    assert!(spread.batch(fill(2, 0)).await.unwrap_err().to_string().contains("LOCALITY"));
    assert_eq!(read_all(&client, Range::prefix("fill")).await, []);
    client.batch(fill(1_000, (3 << 20) / 1_000 - 8)).await.unwrap();

    // A snapshot never shows part of a batch.
    let writes = async {
        for _ in 0..30 {
            client.batch(fill(1_000, 300)).await.unwrap();
        }
    };
    let reads = async {
        for _ in 0..30 {
            let entries = read_all(&client, Range::prefix("fill")).await;
            assert_eq!(entries.iter().filter(|entry| entry.version == entries[0].version).count(), 1_000);
        }
    };
    tokio::join!(writes, reads);
}

async fn a_namespace_is_its_own_space_of_keys(backend: Backend) {
    let cluster = harness::start(harness::plan(backend)).await;
    let (admin, other) = (connect(&cluster).await, connect(&cluster).await.with_namespace("n"));
    assert_eq!(other.put("k", "v").await.unwrap_err().kind(), ErrorKind::NoNamespace);

    let created =
        admin.create_namespace("n", NamespaceOptions::new(Mode::Write).batch_size(5)).await.unwrap();
    other.put("k", "in n").await.expect("a map that lacks a namespace is refreshed");
    assert_eq!(created.get("k").await.unwrap().unwrap().value, "in n");
    assert_eq!(admin.get("k").await.unwrap(), None);
    let again = admin.create_namespace("n", NamespaceOptions::default()).await;
    assert_eq!(again.unwrap_err().kind(), ErrorKind::NamespaceExists);
    let listed = other.namespaces().await.unwrap();
    let listed: Vec<_> = listed.iter().map(|it| (&*it.name, it.mode, it.batch_size)).collect();
    assert_eq!(listed, [("default", Mode::Default, None), ("n", Mode::Write, Some(5))]);

    // Each of these still has the dropped namespace in its map.
    let (reader, dropper) = (connect(&cluster).await.with_namespace("n"), connect(&cluster).await);
    admin.drop_namespace("n").await.unwrap();
    assert_eq!(created.get("k").await.unwrap_err().kind(), ErrorKind::NoNamespace);
    assert_eq!(admin.drop_namespace("n").await.unwrap_err().kind(), ErrorKind::NoNamespace);
    let created = admin.create_namespace("n", NamespaceOptions::new(Mode::Locality)).await.unwrap();
    other.put("new", "").await.unwrap();
    assert_eq!(read_all(&reader, Range::prefix("")).await, [created.get("new").await.unwrap().unwrap()]);
    dropper.drop_namespace("n").await.unwrap();
    assert_eq!(admin.namespaces().await.unwrap().len(), 1);
}
