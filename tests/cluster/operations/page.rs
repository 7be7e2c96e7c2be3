//! The status page, in a real browser.

use disco_faults::{self as faults, DiskFault};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use super::{drain, fetch, plan, printed, site, until_answer};
use crate::harness::{self, Backend};
use crate::sample::{connect, fill};

const MARKUP: &str = "<img src=x><script>&amp;";

/// The page's elements, once it has been open for three seconds of the browser's own time.
async fn browse(site: &str) -> String {
    let profile = tempfile::tempdir().unwrap();
    let mut chromium = Command::new(std::env::var_os("CHROMIUM").unwrap_or("chromium".into()));
    chromium.args(["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]);
    chromium.args(["--disable-background-networking", "--disable-component-update", "--no-proxy-server"]);
    // Chromium's sandbox refuses to start as root.
    chromium.args(rustix::process::getuid().is_root().then_some("--no-sandbox"));
    chromium.arg(format!("--user-data-dir={}", profile.path().display())).kill_on_drop(true);
    printed(chromium.args(["--virtual-time-budget=3000", "--dump-dom", &format!("http://{site}/")])).await
}

/// Relays the first drawing of the page and its script, and answers the page's own request for a new one with `next`.
async fn relay(site: String, next: String) -> String {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((mut browser, _)) = listener.accept().await {
            let (site, next) = (site.clone(), next.clone());
            tokio::spawn(async move {
                let mut request = Vec::new();
                while !request.ends_with(b"\r\n\r\n") {
                    request.push(browser.read_u8().await?);
                }
                if String::from_utf8_lossy(&request).contains("Sec-Fetch-Dest: empty") {
                    return browser.write_all(next.as_bytes()).await;
                }
                let mut server = tokio::net::TcpStream::connect(site).await?;
                server.write_all(&request).await?;
                tokio::io::copy(&mut server, &mut browser).await.map(drop)
            });
        }
    });
    address
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs Chromium"]
async fn it_shows_the_ring_the_servers_the_data_and_the_moves_and_keeps_itself_fresh() {
    let mut cluster = harness::start(plan(Backend::Embedded).faulty().init_args(&["--lease", "3s"])).await;
    let site = site(&cluster, 0).await;
    fill(&connect(&cluster).await, "secret/", 20, 1).await;
    let (_, earlier) = fetch(&site, "/").await.unwrap();
    drain(&cluster, 1).await;
    cluster.kill(2);
    let local = cluster.dir().join(MARKUP);
    cluster.start_with(2, &["--local", local.to_str().unwrap()]).unwrap();
    cluster.settled().await;
    cluster.inject(2, faults::Command::Local(Some(DiskFault::Full { free: 1 << 20 }))).await.unwrap();
    until_answer(&site, "/", 200, "no space").await;

    let client = connect(&cluster).await;
    let load = async {
        loop {
            client.get("secret/000000").await.unwrap();
        }
    };
    let look = async {
        until_answer(&site, "/", 200, " ms</td>").await;
        browse(&site).await
    };
    let page = tokio::select! { () = load => unreachable!(), page = look => page };
    let cells = |table: &str, column: usize| -> Vec<&str> {
        let rows =
            page.split(table).nth(1).unwrap().split("</table>").next().unwrap().split("<tr class").skip(1);
        rows.map(|row| row.split("</td>").nth(column).unwrap().rsplit('>').next().unwrap()).collect()
    };
    let keys = cells(r#"id="data""#, 1).into_iter().map(|keys| keys.parse::<u64>().unwrap());
    assert_eq!(keys.sum::<u64>(), 20, "{page}");
    let busiest = client.locate("secret/000000").await.unwrap().shard;
    assert_eq!(cells(r#"id="shards""#, 0)[0], busiest.to_string(), "{page}");
    let count = |text: &str| page.matches(text).count();
    assert_eq!((count("<path"), count(&format!(": {}</title>", cluster.address(0)))), (12, 6), "{page}");
    for text in ["Serving, with problems", "12 of 12", "drained</td>", "<td>drain</td>", "<td>failover</td>"]
    {
        assert!(count(text) > 0, "no {text:?} in {page}");
    }
    assert!(
        count("&lt;img src=x&gt;&lt;script&gt;&amp;amp;") == 1 && count("<img") + count("secret") == 0,
        "{page}"
    );
    assert_eq!(count(r#"role="alert" hidden"#), 1, "{page}");

    let swapped = browse(&relay(site.clone(), format!("HTTP/1.0 200 OK\r\n\r\n{earlier}")).await).await;
    assert!(swapped.contains("Healthy</h1>") && !swapped.contains("drained"), "{swapped}");
    let stale = browse(&relay(site, String::new()).await).await;
    assert!(stale.contains(r#"role="alert">"#) && stale.contains("drained"), "{stale}");
}
