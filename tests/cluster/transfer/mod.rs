//! `import` and `export`.

mod etcd;
mod failover;
mod leveldb;
mod lifetimes;
mod redis;
mod text;

use std::collections::BTreeMap;
use std::process::{Output, Stdio};

use disco_client::{Client, Range};
use tokio::process::{Child, Command};

use crate::command_line::few_shards;
use crate::harness::{self, Backend, TestCluster, run};
use crate::sample::read_all;

type Contents = BTreeMap<Vec<u8>, Vec<u8>>;

async fn contents(client: &Client) -> Contents {
    let entries = read_all(client, Range::prefix("")).await;
    entries.into_iter().map(|entry| (entry.key.into(), entry.value.into())).collect()
}

/// The output of a command that must succeed.
async fn printed(command: &mut Command) -> String {
    let output = run(command).await;
    assert!(output.status.success(), "{command:?}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn piped(command: &mut Command) -> Child {
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap()
}

async fn end_of(child: Child) -> Output {
    let end = tokio::time::timeout(disco_testbed::wait::MAX_WAIT, child.wait_with_output());
    end.await.expect("the command did not end").unwrap()
}

#[track_caller]
fn assert_failed(output: &Output, code: i32, words: &[&str]) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(code) && words.iter().all(|word| message.contains(word)),
        "{output:?}"
    );
}
