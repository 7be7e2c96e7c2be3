//! `disco lock`. A command and all that it has started are gone when their shared stdout closes.

use rustix::process::Signal;
use tokio::process::Command;

use crate::command_line::{fails, few_shards, objects, text, words};
use crate::confirmation::on_a_terminal;
use crate::harness::{DISCO, TestCluster, run};
use crate::running::Running;

/// Nothing in it ends at SIGTERM, and one part has left its parent and its session. It outlasts any wait of a test.
const STUBBORN: &str = "trap '' TERM; (setsid sleep 100 &); sleep 100 & echo started; wait";

fn lock(cluster: &TestCluster, line: &str, script: &str) -> Command {
    let mut command = cluster.disco(&["lock"]);
    command.args(words(line)).args(["--", "sh", "-c", script]);
    command
}

async fn started(command: &mut Command) -> Running {
    let mut running = Running::start(command);
    assert_eq!(running.line().await, "started");
    running
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn holders_take_turns_and_their_status_is_passed_on() {
    let cluster = few_shards().await;
    let is_free = async || fails(&mut cluster.disco(&["get", "l"]), 1, "not found").await;
    let script = "echo $DISCO_FENCE; read code; exit $code";
    let mut first = Running::start(&mut lock(&cluster, "l", script));
    let fence: u64 = first.line().await.parse().unwrap();
    let mut second = Running::start(&mut lock(&cluster, "l", script));
    fails(&mut lock(&cluster, "l --no-wait", "echo ran"), 1, "is held").await;
    assert!(run(&mut cluster.disco(&["put", "plain", "value"])).await.status.success());
    fails(&mut lock(&cluster, "plain --no-wait", "echo ran"), 1, "has no lifetime").await;
    assert_eq!(objects(&cluster, "get l --json").await[0]["version"], fence);
    first.send("42\n").await;
    assert_eq!(first.end().await, (Some(42), String::new()));
    assert!(second.line().await.parse::<u64>().unwrap() > fence);
    second.send("0\n").await;
    assert_eq!(second.end().await, (Some(0), String::new()));
    is_free().await;

    fails(&mut cluster.disco(&words("lock l -- /no/such/program")), 2, "cannot start /no/such/program").await;
    is_free().await;
    assert_eq!(
        run(&mut lock(&cluster, "l --no-wait", "sleep 100 & kill -9 $$")).await.status.code(),
        Some(137)
    );

    // It tidies up under the lock.
    let tidy = "trap 'echo tidying; read _; exit 7' TERM; sleep 100 & echo started; wait";
    let mut signalled = started(&mut lock(&cluster, "l", tidy)).await;
    signalled.signal(Signal::TERM);
    assert_eq!(signalled.line().await, "tidying");
    text(&cluster, "get l").await;
    signalled.send("\n").await;
    assert_eq!(signalled.end().await, (Some(7), String::new()));
    is_free().await;

    let mut nohup = Command::new("nohup");
    nohup.args([DISCO, "--endpoints", &cluster.address(0), "lock", "l", "--", "sh", "-c", "kill -HUP $$"]);
    assert!(run(&mut nohup).await.status.success());
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_runs_on_without_the_lock() {
    let mut cluster = few_shards().await;
    let ends_as_lost = async |running: Running| {
        let (code, errors) = running.end().await;
        assert!(code == Some(3) && errors.contains("was lost"), "{code:?}: {errors}");
    };
    let deleted = started(&mut lock(&cluster, "deleted", STUBBORN)).await;
    let killed = started(&mut lock(&cluster, "killed", STUBBORN)).await;
    text(&cluster, "delete deleted").await;
    killed.signal(Signal::KILL);
    assert_eq!(killed.end().await, (None, String::new()));
    ends_as_lost(deleted).await;

    let unguarded = format!("trap '' TERM; sleep 100 & kill -9 $PPID; {STUBBORN}");
    assert_eq!(run(&mut lock(&cluster, "unguarded --ttl 5s", &unguarded)).await.status.code(), Some(137));

    let cut_off = started(&mut lock(&cluster, "cut-off --ttl 2s", STUBBORN)).await;
    cluster.kill(0);
    ends_as_lost(cut_off).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
#[ignore = "needs script"]
async fn the_command_reads_the_terminal_and_gets_one_ctrl_c() {
    let cluster = few_shards().await;
    let asks = |screen: &[u8]| screen.ends_with(b"? ");
    let line = r#"exec "$disco" lock l -- sh -c 'printf "? "; read name </dev/tty; echo "hello $name"'"#;
    let (code, screen) = on_a_terminal(&cluster, line, asks, "ann\n").await;
    assert!(code == 0 && screen.contains("hello ann"), "{screen}");

    let line = r#"exec "$disco" lock l -- sh -c 'printf "? "; exec sleep 100'"#;
    assert_eq!(on_a_terminal(&cluster, line, asks, "\x03").await.0, 130);

    // Out of the terminal's reach, only a SIGINT that was passed on could end it. SIGUSR1 would come behind that.
    let script = r#"trap "exit 5" USR1; printf "? "; read _; kill -USR1 $0; while :; do :; done"#;
    let line = format!(r#"exec "$disco" lock l -- setsid sh -c '{script}' $$"#);
    assert_eq!(on_a_terminal(&cluster, &line, asks, "\x03\n").await.0, 5);
}
