//! `import redis://…`, from a real Redis.

use std::fs;

use disco_client::{Mode, NamespaceOptions};
use disco_testbed::peers::RedisServer;
use disco_testbed::{Ports, Process, wait};

use super::*;
use crate::harness::{disco, refused};
use crate::sample::connect;

const FILL: &str = r"
    for n = 1, 2500 do redis.call('SET', 'key' .. n, n) end
    for n = 1, 5 do redis.call('SETRANGE', 'large' .. n, 2097151, 'x') end
    redis.call('SET', '\255\0', '')
    redis.call('SET', 'session', 'ann', 'EX', 1000)
    redis.call('SET', 'a century', '', 'EX', 3153600000)
    redis.call('HSET', 'hash', 'a', 'b')
    redis.call('LPUSH', 'list', 'a')
    redis.call('SETRANGE', 'too large', 2097152, 'x')
    redis.call('SET', string.rep('k', 8193), '')
    redis.call('SET', '', 'nameless')
    redis.call('SELECT', 0)
    return redis.call('SET', 'elsewhere', '')";

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs Redis"]
async fn strings_of_redis_are_copied_and_the_rest_is_counted() {
    let (cluster, peer) = (few_shards().await, RedisServer::start().await.unwrap());
    let (client, address) = (connect(&cluster).await, &peer.url().addresses[0]);
    let user = "ACL SETUSER ann on >hid/den ~* +@read +info +select +multi +exec";
    for words in
        [vec!["EVAL", FILL, "0"], user.split(' ').collect(), vec!["CONFIG", "SET", "requirepass", "x"]]
    {
        let mut cli = Command::new("redis-cli");
        assert_eq!(printed(cli.args(["-u", &format!("redis://{address}/2")]).args(words)).await, "OK\n");
    }
    let import = |login: &str| cluster.disco(&["import", &format!("redis://{login}{address}/2")]);
    refused(&mut import(""), "needs a login").await;
    let wrong = run(&mut import("ann:hidden@")).await;
    assert_failed(&wrong, 2, &["WRONGPASS", "Nothing was written"]);
    assert!(!String::from_utf8_lossy(&wrong.stderr).contains("hidden"));

    let output = run(&mut import("ann:hid%2Fden@")).await;
    assert_failed(&output, 0, &["Database 0 has keys too"]);
    assert_eq!(
        String::from_utf8_lossy(&output.stdout),
        "imported 2508 keys of Redis, 1 with a lifetime; left out 5: 2 of another type, 2 too long, 1 with an \
         empty key\n"
    );
    let mut wanted =
        Contents::from_iter((1..=2500).map(|n| (format!("key{n}").into(), n.to_string().into())));
    wanted.extend((1..=5).map(|n| (format!("large{n}").into(), [vec![0; 2_097_151], vec![b'x']].concat())));
    wanted.extend([(vec![255, 0], vec![]), ("session".into(), "ann".into()), ("a century".into(), vec![])]);
    assert!(contents(&client).await == wanted);
    let ttl = async || client.get("session").await.unwrap().unwrap().ttl;
    assert!((880..=1_000).contains(&ttl().await.unwrap().as_secs()));

    let login = cluster.dir().join("login");
    fs::write(&login, ":x\n").unwrap();
    printed(import("").args(["--drop-ttl", "--source-auth-file"]).arg(&login)).await;
    assert_eq!(ttl().await, None);

    client.create_namespace("etcd", NamespaceOptions::new(Mode::Etcd)).await.unwrap();
    refused(import("x@").args(["--namespace", "etcd"]), "only from etcd://").await;
    refused(import("").arg("--no-header"), "--no-header is for a file").await;
    refused(import("").arg("--source-tls"), "only to etcd").await;
    refused(&mut cluster.disco(&["import", "-", "--source-tls"]), "are for etcd://").await;

    // A file that looks like a URL is still a file.
    fs::write(cluster.dir().join("redis:6379"), "key,value\na,b\n").unwrap();
    let file = || cluster.disco(&["import", "redis:6379"]);
    assert!(printed(file().current_dir(cluster.dir())).await.starts_with("imported 1 record"));
    refused(file().current_dir(cluster.dir()).args(["--namespace", "etcd"]), "only from etcd://").await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_node_of_a_redis_cluster_is_refused() {
    let (dir, ports) = (tempfile::tempdir().unwrap(), Ports::reserve(2).unwrap());
    let [port, bus] = [0, 1].map(|index| ports.address(index).port().to_string());
    let mut redis = Process::command("redis-server");
    redis.args(["--bind", "127.0.0.1", "--port", &port, "--cluster-enabled", "yes", "--cluster-port", &bus]);
    let _redis = Process::spawn(redis.current_dir(&dir), &dir.path().join("log")).unwrap();
    let listens = async || std::net::TcpStream::connect(ports.address(0)).map_err(|error| error.to_string());
    wait::until("Redis", listens).await.unwrap();
    let url = format!("redis://{}", ports.address(0));
    refused(&mut disco(&["import", &url, "--dry-run"]), "Redis Cluster").await;
}
