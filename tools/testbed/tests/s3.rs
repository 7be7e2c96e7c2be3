//! The S3 server, and each fault of its proxy.

use std::io::ErrorKind;
use std::thread;
use std::time::{Duration, Instant};

use disco_testbed::s3::{Call, Fault, Rule, Server, Usage};
use disco_testbed::wait;

async fn until(what: &str, holds: impl Fn() -> bool) {
    wait::until(what, async || holds().then_some(()).ok_or(String::new())).await.unwrap();
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn requests_pass_and_are_counted_and_the_server_ends_when_dropped() {
    let server = Server::start().await.unwrap();
    let proxy = server.proxy().unwrap();
    let (client, large) = (proxy.client(), vec![7; 3 << 20]);
    client.put("a/1", b"one").unwrap();
    client.create("a/2 +", &large).unwrap();
    client.put("b", b"").unwrap();
    assert!(client.get("a/2 +").unwrap() == large);
    let (bytes_up, bytes_down) = (large.len() as u64 + 3, large.len() as u64);
    let before = proxy.usage();
    assert_eq!(before, Usage { puts: 3, gets: 1, bytes_up, bytes_down, connections: 4, ..Usage::default() });

    assert_eq!(client.list("a/").unwrap(), ["a/1", "a/2 +"]);
    client.delete("a/1").unwrap();
    assert_eq!(server.client().get("a/1").unwrap_err().kind(), ErrorKind::NotFound);
    let since = proxy.usage() - before;
    assert_eq!((since.lists, since.deletes, since.requests()), (1, 1, 2));

    let address = server.address();
    drop(server);
    assert!(std::net::TcpStream::connect(address).is_err());
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn a_failed_put_has_landed_or_not_as_its_fault_says() {
    let server = Server::start().await.unwrap();
    let proxy = server.proxy().unwrap();
    for (fault, error, lands) in [
        (Fault::SlowDown, "503: <Error><Code>SlowDown", false),
        (Fault::TooManyRequests, "429", false),
        (Fault::InternalError, "500", false),
        (Fault::BadGateway, "502", false),
        (Fault::Conflict, "409", false),
        (Fault::ExpiredToken, "400: <Error><Code>ExpiredToken", false),
        (Fault::Cut, "end of file", false),
        (Fault::LateError, "500", true),
        (Fault::LostReply, "end of file", true),
    ] {
        let (key, injection) = (format!("{fault:?}"), proxy.inject(Rule::new(fault).times(1)));
        let said = proxy.client().create(&key, b"value").unwrap_err().to_string();
        assert!(said.contains(error), "{fault:?}: {said}");
        assert_eq!(server.client().get(&key).is_ok(), lands, "{fault:?}");
        proxy.client().put(&key, b"value").unwrap();
        assert_eq!(injection.hits(), 1);
    }

    proxy.inject(Fault::ShortBody);
    assert_eq!(proxy.client().get("Cut").unwrap_err().kind(), ErrorKind::UnexpectedEof);
    assert_eq!(proxy.client().create("Cut", b"again").unwrap_err().kind(), ErrorKind::AlreadyExists);
    proxy.inject(Fault::IgnoreConditions);
    proxy.client().create("Cut", b"again").unwrap();
    proxy.heal();
    assert_eq!(proxy.client().get("Cut").unwrap(), b"again");
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn a_rule_picks_its_requests_by_kind_path_and_seed() {
    let server = Server::start().await.unwrap();
    let (proxy, other) = (server.proxy().unwrap(), server.proxy().unwrap());
    proxy.inject(Rule::new(Fault::Cut).on(Call::Put).under("logs/"));
    proxy.inject(Fault::Conflict);
    assert!(proxy.client().put("logs/1", b"").is_err());
    other.client().put("logs/1", b"").unwrap();
    proxy.client().get("logs/1").unwrap();
    proxy.client().put("shards/1", b"").unwrap();

    let failures = |seed| {
        proxy.heal();
        proxy.inject(Rule::new(Fault::SlowDown).share(0.25).seed(seed));
        (0..64).filter(|_| proxy.client().get("logs/1").is_err()).collect::<Vec<_>>()
    };
    assert!((8..32).contains(&failures(1).len()));
    assert_eq!(failures(1), failures(1));
    assert_ne!(failures(1), failures(2));
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn held_requests_land_when_their_fault_ends() {
    let server = Server::start().await.unwrap();
    let (proxy, direct) = (server.proxy().unwrap(), server.client());
    let late = proxy.inject(Rule::new(Fault::LateWrite).times(1));
    assert!(proxy.client().put("key", b"first").is_err());
    proxy.client().put("key", b"second").unwrap();
    assert_eq!(direct.get("key").unwrap(), b"second");
    late.end();
    until("the late put to land", || direct.get("key").unwrap() == b"first").await;

    let (hang, client) = (proxy.inject(Fault::Hang), proxy.client());
    let put = thread::spawn(move || client.put("key", b"third"));
    until("the put to be held", || hang.hits() == 1).await;
    direct.put("key", b"meanwhile").unwrap();
    assert!(!put.is_finished());
    proxy.heal();
    put.join().unwrap().unwrap();
    assert_eq!(direct.get("key").unwrap(), b"third");

    let delay = Duration::from_millis(50);
    proxy.set_latency(delay);
    proxy.inject(Fault::SlowRequest(delay));
    proxy.inject(Fault::SlowReply(delay));
    let start = Instant::now();
    proxy.client().get("key").unwrap();
    assert!(start.elapsed() >= 3 * delay);
}

#[tokio::test]
#[ignore = "needs minio or s3s-fs"]
async fn listings_come_whole_in_short_pages_and_in_any_order() {
    let server = Server::start().await.unwrap();
    let (proxy, keys) =
        (server.proxy().unwrap(), Vec::from_iter((10..40).map(|number| format!("a/{number}"))));
    keys.iter().for_each(|key| server.client().put(key, b"").unwrap());
    proxy.inject(Fault::ShortPages(4));
    assert_eq!(proxy.client().list("a/").unwrap(), keys);
    assert_eq!(proxy.usage().lists, 8);

    proxy.inject(Fault::UnorderedPages(3));
    let mut found = proxy.client().list("a/").unwrap();
    assert!(!found.is_sorted() && proxy.usage().lists >= 8 + 10, "{found:?}");
    found.sort();
    assert_eq!(found, keys);
    assert!(proxy.client().list("none/").unwrap().is_empty());
}
