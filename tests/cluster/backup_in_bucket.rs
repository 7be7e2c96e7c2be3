//! `disco backup`, `restore` and `verify` with `s3://`.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use disco_client::Client;
use disco_coordinator::backend::embedded::Host;
use disco_testbed::s3::{Call, Fault, Injection, Proxy, Rule, Server};
use disco_testbed::{Ports, Process, wait};
use futures::future::try_join_all;
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::files::paths_in;
use crate::harness::{self, Backend, DISCO, Store, TestCluster, disco, refused};
use crate::load::{Contents, contents};
use crate::operator::*;
use crate::sample::{connect, fill};

type Env = Vec<(String, String)>;

fn with(env: Env, mut command: Command) -> Command {
    command.envs(env);
    command
}

/// Its keys do not compress, and one of its shards has a table that is uploaded in parts.
async fn large_cluster(store: Store) -> (TestCluster, Client) {
    let (cluster, client) = small_cluster(store).await;
    let mut random = fastrand::Rng::with_seed(harness::seed());
    let puts = (0..16).map(|number| {
        let mut value = vec![0; 1 << 20];
        random.fill(&mut value);
        value.iter_mut().for_each(|byte| *byte &= 0x7f);
        client.put(format!("large{number}"), value)
    });
    try_join_all(puts).await.unwrap();
    (cluster, client)
}

async fn small_cluster(store: Store) -> (TestCluster, Client) {
    let plan = harness::plan(Backend::Embedded).store(store).servers(1).init_args(&["--shards", "2"]);
    let cluster = harness::start(plan).await;
    let client = connect(&cluster).await;
    fill(&client, "key", 100, 100).await;
    (cluster, client)
}

/// Runs `disco dev` in `dir` for as long as `work` takes.
async fn in_dev<T>(server: &Server, dir: &Path, work: impl AsyncFnOnce(Client) -> T) -> T {
    let (ports, mut dev) = (Ports::reserve(1).unwrap(), Process::command(DISCO));
    dev.args(["dev", "--nodes", "1", "--port", &ports.address(0).port().to_string(), "--dir"]).arg(dir);
    let mut dev = Process::spawn(dev.envs(server.env()), &dir.with_extension("log")).unwrap();
    wait::for_line(&mut dev, "ready").await.unwrap();
    let result = work(Client::connect(&ports.address(0).to_string()).await.unwrap()).await;
    dev.signal(disco_testbed::Signal::TERM).unwrap();
    assert!(wait::for_exit(&mut dev).await.unwrap().success());
    result
}

async fn contents_of(server: &Server, backup: &str) -> Contents {
    let scratch = TempDir::new().unwrap();
    let dir = scratch.path().join("restored");
    exits(0, &mut with(server.env(), disco(&["restore", backup, "--dir", text(&dir)]))).await;
    in_dev(server, &dir, async |client| contents(&client).await).await
}

/// A command that has got as far as a request, which a proxy of its own holds.
struct Held {
    child: Child,
    hold: Injection,
    _proxy: Proxy,
}

impl Held {
    async fn at(server: &Server, call: Call, part_of_path: &str, command: Command) -> Self {
        let proxy = server.proxy().unwrap();
        let hold = proxy.inject(Rule::new(Fault::Hang).on(call).under(part_of_path));
        let child = with(proxy.env(), command).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let is_met = async || (hold.hits() > 0).then_some(()).ok_or(String::new());
        wait::until("a request to be held", is_met).await.unwrap();
        Self { child, hold, _proxy: proxy }
    }

    /// Returns all that it printed.
    async fn goes_on_and_exits(self, code: i32) -> String {
        self.hold.end();
        let output =
            tokio::time::timeout(wait::MAX_WAIT, self.child.wait_with_output()).await.unwrap().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert_eq!(output.status.code(), Some(code), "{said}");
        said
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs minio or s3s-fs"]
async fn a_cluster_moves_from_either_store_to_either_through_faults() {
    let (cluster, client) = large_cluster(Store::Bucket).await;
    let (server, seed, mut expected) = (cluster.bucket().unwrap(), harness::seed(), contents(&client).await);
    let proxy = server.proxy().unwrap();
    let faults = [Fault::SlowDown, Fault::Conflict, Fault::LateError, Fault::LostReply, Fault::ShortBody];
    for (number, fault) in (0..).zip(faults) {
        proxy.inject(Rule::new(fault).share(0.04).seed(seed.wrapping_add(number)));
    }
    proxy.inject(Fault::UnorderedPages(2));
    let lost = ["manifest.json", "restoring.json", "cluster.json"]
        .map(|name| proxy.inject(Rule::new(Fault::LostReply).on(Call::Put).under(name).times(1)));
    let faulty = |args: &[&str]| with(proxy.env(), disco(args));

    let mut backup = server.url("first");
    exits(0, &mut with(proxy.env(), on(&cluster, &["backup", &backup]))).await;
    let in_directory = text(&cluster.dir().join("third")).to_owned();
    // Bucket to mount, and to a bucket; bucket to bucket, and to a directory; directory to bucket.
    let steps =
        [(None, server.url("second")), (Some("one"), in_directory), (Some("two"), server.url("last"))];
    for (step, (prefix, next)) in steps.into_iter().enumerate() {
        assert_eq!(findings(&mut faulty(&["verify", &backup])).await, []);
        let dir = cluster.dir().join(format!("step-{step}"));
        let shared = prefix.map(|prefix| format!("--shared={}", server.url(prefix)));
        exits(0, faulty(&["restore", &backup, "--dir", text(&dir)]).args(shared)).await;
        assert_eq!(dir.join("shared").exists(), prefix.is_none());
        let look_and_add = async |client: Client| {
            assert!(contents(&client).await == expected);
            client.put(format!("step {step}"), "").await.unwrap();
            contents(&client).await
        };
        expected = in_dev(server, &dir, look_and_add).await;
        exits(0, &mut faulty(&["backup", &next, "--dir", text(&dir)])).await;
        backup = next;
    }
    assert!(lost.iter().all(|fault| fault.hits() == 1));

    let mut copy = cluster.disco(&["restore", &backup, "--namespace", "default", "--as", "copy"]);
    exits(0, copy.envs(proxy.env())).await;
    let copy = contents(&client.with_namespace("copy")).await;
    assert!(copy.iter().map(|(key, it)| (key, &it.0)).eq(expected.iter().map(|(key, it)| (key, &it.0))));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs minio or s3s-fs"]
async fn a_later_backup_puts_only_new_tables_and_mends_what_verify_finds() {
    let (mut cluster, client) = large_cluster(Store::Mount).await;
    let server = Server::start().await.unwrap();
    let (proxy, bucket, url) = (server.proxy().unwrap(), server.client(), server.url("b"));
    let verify = || with(server.env(), disco(&["verify", &url]));
    // Returns the puts of tables, and the deletes besides those of its two probes.
    let back_up = async |cluster: &TestCluster| {
        let (puts, before) = (Rule::new(Fault::SlowRequest(Duration::ZERO)).on(Call::Put), proxy.usage());
        let puts = proxy.inject(puts.under(".table"));
        exits(0, &mut with(proxy.env(), on(cluster, &["backup", &url]))).await;
        assert_eq!(findings(&mut verify()).await, []);
        (puts.hits(), (proxy.usage() - before).deletes - 2)
    };
    // Only a stopped cluster has tables that can be counted.
    cluster.terminate(0).await.unwrap();
    assert!(back_up(&cluster).await.0 > 2);
    assert_eq!(back_up(&cluster).await, (0, 0));
    cluster.start(0).unwrap();
    client.put("one more", "").await.unwrap();
    cluster.terminate(0).await.unwrap();
    assert_eq!(back_up(&cluster).await.0, 1);

    let mut keys = bucket.list("b/shards/").unwrap();
    keys.sort_by_cached_key(|key| bucket.get(key).unwrap().len());
    let with_ending = |ending: &str| Vec::from_iter(keys.iter().filter(|key| key.ends_with(ending)).cloned());
    let (tables, checkpoints) = (with_ending(".table"), with_ending(".checkpoint"));
    assert!(bucket.get(tables.last().unwrap()).unwrap().len() > 5 << 20);
    for key in [&tables[0], tables.last().unwrap(), &checkpoints[0], &"b/manifest.json".to_owned()] {
        let mut data = bucket.get(key).unwrap();
        data[20] ^= 1;
        bucket.put(key, &data).unwrap();
        let found = findings(&mut verify()).await;
        assert!(
            matches!(&found[..], [(state, file, _)] if state == "damaged" && text(file) == server.url(key))
        );
        // A delete could land after the mended file.
        assert_eq!(back_up(&cluster).await.1, 0);
    }
    bucket.delete(&tables[0]).unwrap();
    assert_eq!(findings(&mut verify()).await[0].0, "missing");
    let mut restore = disco(&["restore", &url, "--dir", text(&cluster.dir().join("restored"))]);
    assert!(exits(3, restore.envs(server.env())).await.contains(&tables[0]));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs minio or s3s-fs"]
async fn no_backup_that_is_killed_or_overtaken_harms_a_later_one_or_misleads_a_reader() {
    let (cluster, client) = small_cluster(Store::Mount).await;
    let server = Server::start().await.unwrap();
    let (url, dir) = (server.url("b"), cluster.dir().join("restored"));
    let (backup, verify) = (|| on(&cluster, &["backup", &url]), || disco(&["verify", &url]));
    let write_and_back_up = async |prefix| {
        fill(&client, prefix, 20, 10).await;
        exits(0, &mut with(server.env(), backup())).await;
    };
    let mut killed = Held::at(&server, Call::Put, ".checkpoint", backup()).await;
    killed.child.kill().await.unwrap();
    assert!(exits(3, &mut with(server.env(), verify())).await.contains("no backup here has finished"));
    write_and_back_up("a").await;

    // Its manifest lands after a later one.
    fill(&client, "b", 20, 10).await;
    let slow = Held::at(&server, Call::Put, "manifest.json", backup()).await;
    write_and_back_up("c").await;
    let manifest = server.client().get("b/manifest.json").unwrap();
    assert!(slow.goes_on_and_exits(3).await.contains("overtaken"));
    assert!(server.client().get("b/manifest.json").unwrap() == manifest);

    // It looks for garbage after a later one has finished.
    let slow = Held::at(&server, Call::List, "shards/", backup()).await;
    write_and_back_up("d").await;
    slow.goes_on_and_exits(0).await;
    assert_eq!(findings(&mut with(server.env(), verify())).await, []);

    let verifying = Held::at(&server, Call::Get, ".checkpoint", verify()).await;
    let restoring =
        Held::at(&server, Call::Put, "restores/", disco(&["restore", &url, "--dir", text(&dir)])).await;
    write_and_back_up("e").await;
    assert!(verifying.goes_on_and_exits(0).await.contains("is sound"));
    assert!(restoring.goes_on_and_exits(3).await.contains("a later backup has replaced"));
    assert!(!dir.join("shared/cluster.json").exists());
    assert!(contents_of(&server, &url).await == contents(&client).await);
}

/// A directory's backup is a bucket's too, file for file.
async fn with_stored_backup() -> (Server, String) {
    let (server, stored) = (Server::start().await.unwrap(), fixture("backup-1"));
    for file in paths_in(&stored) {
        let key = format!("b/{}", text(file.strip_prefix(&stored).unwrap()));
        server.client().put(&key, &std::fs::read(file).unwrap()).unwrap();
    }
    let url = server.url("b");
    (server, url)
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs minio or s3s-fs"]
async fn a_restore_into_a_bucket_can_be_repeated_or_run_twice_but_only_for_one_coordinator() {
    let (_turn, scratch) = (harness::turn().await, TempDir::new().unwrap());
    let ((server, url), [dir, other]) =
        (with_stored_backup().await, ["dir", "other"].map(|it| scratch.path().join(it)));
    let into = |dir: &Path| disco(&["restore", &url, "--shared", &server.url("one"), "--dir", text(dir)]);
    let mut killed = Held::at(&server, Call::Put, ".checkpoint", into(&dir)).await;
    killed.child.kill().await.unwrap();
    let ports = Ports::reserve(3).unwrap();
    let dev = disco(&["dev", "--port", &ports.address(0).port().to_string(), "--dir", text(&dir)]);
    refused(&mut with(server.env(), dev), "unfinished restore").await;
    refused(&mut with(server.env(), into(&other)), "another --coordinator").await;
    exits(0, &mut with(server.env(), into(&dir))).await;
    refused(&mut with(server.env(), into(&dir)), "never overwrites").await;
    // As if the put of the first file had landed only now.
    let bucket = server.client();
    bucket.create("one/restoring.json", &bucket.get("one/cluster.json").unwrap()).unwrap();
    killed.hold.end();
    in_dev(&server, &dir, async |client| assert_has_the_stored_keys(&client).await).await;

    let host = Host::start(&scratch.path().join("coordinator"), "127.0.0.1:0").unwrap();
    let at = |args: &[&str]| {
        let mut command = with(server.env(), disco(args));
        command.args(["--coordinator", &host.url(), "--shared", &server.url("two")]);
        command
    };
    let slow = Held::at(&server, Call::Put, ".checkpoint", at(&["restore", &url])).await;
    assert_eq!(exits(0, &mut at(&["restore", &url])).await, slow.goes_on_and_exits(0).await);
    assert_eq!(findings(&mut at(&["verify"])).await, []);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs minio or s3s-fs"]
async fn restores_are_told_apart_by_more_than_their_coordinators_url_and_take_different_epochs() {
    let (_turn, scratch, ports) =
        (harness::turn().await, TempDir::new().unwrap(), Ports::reserve(1).unwrap());
    let ((server, url), address) = (with_stored_backup().await, ports.address(0).to_string());
    let restore = || {
        let coordinator = format!("embedded://{address}");
        disco(&["restore", &url, "--coordinator", &coordinator, "--shared", &server.url("one")])
    };
    let here = Host::start(&scratch.path().join("here"), &address).unwrap();
    let choosing = Held::at(&server, Call::Put, "restores/", restore()).await;
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    server.client().put(&format!("b/restores/9000000-{now}"), b"another restore's").unwrap();
    choosing.goes_on_and_exits(0).await;
    let epoch_of = |key: &String| key.rsplit(['/', '-']).nth(1).unwrap().parse::<u32>().unwrap();
    assert!(server.client().list("b/restores/").unwrap().iter().map(epoch_of).max() > Some(9_000_000));

    // As if it had been killed just before its last step, and were run again at another site.
    server.client().put("one/restoring.json", &server.client().get("one/cluster.json").unwrap()).unwrap();
    server.client().delete("one/cluster.json").unwrap();
    drop(here);
    let _elsewhere = Host::start(&scratch.path().join("elsewhere"), &address).unwrap();
    refused(&mut with(server.env(), restore()), "another --coordinator").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs minio or s3s-fs"]
async fn a_backup_can_be_read_only_and_a_place_that_will_not_do_is_refused() {
    let (cluster, _) = small_cluster(Store::Mount).await;
    let (server, url) = with_stored_backup().await;
    let (proxy, bucket) = (server.proxy().unwrap(), server.client());
    let dir = |name| text(&cluster.dir().join(name)).to_owned();
    let backup = |url: &str| with(proxy.env(), on(&cluster, &["backup", url]));
    let restore = |from: &str, to| with(proxy.env(), disco(&["restore", from, "--dir", &dir(to)]));
    bucket.put("foreign/notes.txt", b"mine").unwrap();
    let before = bucket.list("").unwrap();

    let denied = [Call::Put, Call::Delete].map(|call| proxy.inject(Rule::new(Fault::ExpiredToken).on(call)));
    assert_eq!(findings(&mut with(proxy.env(), disco(&["verify", &url]))).await, []);
    assert_eq!(denied[0].hits() + denied[1].hits(), 0);
    assert!(exits(0, &mut restore(&url, "read-only")).await.contains("only the clock"));
    proxy.heal();

    refused(&mut backup(&url), "another cluster").await;
    refused(&mut backup(&server.url("foreign")), "notes.txt").await;
    refused(&mut restore(&server.url("foreign"), "a"), "holds no backup").await;
    refused(restore(&url, "b").args(["--shared", &url]), "holds a backup").await;
    assert!(exits(3, &mut backup("s3://no-such-bucket/b")).await.contains("no such bucket"));

    // The fourth conditional put is the first with If-Match.
    let only_the_fourth = |seed: &u64| {
        let mut random = fastrand::Rng::with_seed(*seed);
        [(); 4].map(|()| random.f64() < 0.5) == [false, false, false, true]
    };
    let (all, seed) = (Rule::new(Fault::IgnoreConditions), (0..).find(only_the_fourth).unwrap());
    for (rule, header) in [(all.clone(), "If-None-Match"), (all.share(0.5).seed(seed), "If-Match")] {
        let mut into_bucket = restore(&url, header);
        for command in [&mut backup(&server.url("new")), into_bucket.args(["--shared", &server.url("new")])] {
            proxy.inject(rule.clone());
            refused(command, header).await;
            proxy.heal();
        }
    }
    assert_eq!(bucket.list("").unwrap(), before);
}
