//! The question that `namespace drop` asks, on a real pseudo-terminal.

use std::process::Stdio;

use disco_client::{Client, Mode, NamespaceOptions};
use disco_testbed::wait::MAX_WAIT;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

use crate::harness::{self, Backend, DISCO, TestCluster};
use crate::sample::{connect, fill};

/// Runs a line of shell on a terminal, and types `answer` when the screen `asks`. Returns the exit code and the screen.
pub async fn on_a_terminal(
    cluster: &TestCluster,
    line: &str,
    asks: fn(&[u8]) -> bool,
    answer: &str,
) -> (i32, String) {
    // A shell starts a background job with SIGINT ignored, and Ctrl-C must work even if these tests are one.
    let mut script = Command::new("env");
    script
        .args(["--default-signal=INT", "script", "--quiet", "--return", "--command", line, "/dev/null"])
        .env_clear()
        .env("PATH", "/usr/bin:/bin");
    script.env("disco", DISCO).env("DISCO_ENDPOINTS", cluster.address(0));
    let mut script = script.stdin(Stdio::piped()).stdout(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let (mut keyboard, mut output, mut screen) =
        (script.stdin.take().unwrap(), script.stdout.take().unwrap(), Vec::new());
    let session = async {
        let mut answer = answer;
        while output.read_buf(&mut screen).await.unwrap() > 0 {
            if asks(&screen) {
                keyboard.write_all(std::mem::take(&mut answer).as_bytes()).await.unwrap();
            }
        }
        script.wait().await.unwrap().code().unwrap()
    };
    let code = tokio::time::timeout(MAX_WAIT, session).await.expect("the command did not end");
    (code, String::from_utf8(screen).unwrap())
}

async fn create(client: &Client, keys: usize) {
    let photos = client.create_namespace("photos", NamespaceOptions::new(Mode::Write)).await.unwrap();
    fill(&photos, "key", keys, 1).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs script"]
async fn a_drop_asks_a_person_and_never_a_script() {
    let cluster =
        harness::start(harness::plan(Backend::Embedded).servers(1).init_args(&["--shards", "2"])).await;
    let (client, drop) = (connect(&cluster).await, r#""$disco" namespace drop photos"#);
    let asks = |screen: &[u8]| screen.ends_with(b"Type yes: ");
    let exists = async || client.namespaces().await.unwrap().len() == 2;

    create(&client, 3).await;
    // The last is the end of input.
    for answer in ["no\n", "\n", "yesterday\n", "\x04"] {
        let (code, screen) = on_a_terminal(&cluster, drop, asks, answer).await;
        assert!(
            code == 2 && screen.contains("photos with its 3 keys") && exists().await,
            "{answer:?}: {screen}"
        );
    }
    fill(&client.with_namespace("photos"), "more", 10_000, 1).await;
    let (code, screen) = on_a_terminal(&cluster, drop, asks, " YES\n").await;
    assert!(screen.contains("more than 10000 keys") && screen.contains("dropped the namespace"), "{screen}");
    assert!(code == 0 && !exists().await);
    let (code, screen) = on_a_terminal(&cluster, drop, asks, "yes\n").await;
    assert!(code == 1 && !screen.contains("Type yes"), "{screen}");

    // `timeout` runs it in the background.
    for line in ["{} --yes", "{} </dev/null", "echo no | {}", "{} 2>/dev/null", "timeout 50 {}; exit"] {
        create(&client, 1).await;
        assert_eq!(
            on_a_terminal(&cluster, &line.replace("{}", drop), asks, "no\n").await,
            (0, String::new()),
            "{line}"
        );
        assert!(!exists().await, "{line}");
    }
}
