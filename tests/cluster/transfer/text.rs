//! JSON Lines and tables, from files and pipes, and to them.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::process::Stdio;

use disco_client::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use disco_testbed::wait;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::*;
use crate::harness::{DISCO, refused};
use crate::sample::{connect, fill, in_every_mode};

fn interrupt(child: &Child) {
    kill_process(Pid::from_raw(child.id().unwrap() as i32).unwrap(), Signal::INT).unwrap();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn any_bytes_go_out_and_come_back_in_every_mode() {
    let cluster = few_shards().await;
    let [source, locality, write] = in_every_mode(&connect(&cluster).await).await;
    let file = cluster.dir().join("dump");
    let export = async || printed(cluster.disco(&["export", "--out"]).arg(&file)).await;
    assert_eq!(export().await, "exported 0 records\n");
    assert!(printed(cluster.disco(&["import"]).arg(&file)).await.starts_with("imported 0 records"));

    let mut random = fastrand::Rng::with_seed(harness::seed());
    for byte in (0..=255).step_by(5) {
        source.put([byte], (0..byte % 4).map(|_| random.u8(..)).collect::<Vec<_>>()).await.unwrap();
    }
    source.put("\u{feff}é\r\n", "\u{2028}\"\\").await.unwrap();
    source.put(vec![0xff; MAX_KEY_BYTES], vec![b'v'; MAX_VALUE_BYTES]).await.unwrap();
    assert_eq!(export().await, "exported 54 records\n");
    let range = printed(&mut cluster.disco(&["getrange", "", "--json"])).await;
    assert!(fs::read_to_string(&file).unwrap() == range);
    assert!(printed(&mut cluster.disco(&["export"])).await == range);

    for (name, copy) in [("locality", locality), ("write", write)] {
        copy.put([0], "to be replaced").await.unwrap();
        let summary = printed(cluster.disco(&["import", "--namespace", name]).arg(&file)).await;
        assert_eq!(summary, "imported 54 records of JSON Lines: 54 keys, 0 duplicates\n");
        assert!(contents(&copy).await == contents(&source).await, "{name}");
    }
    refused(cluster.disco(&["import", "--namespace", "none"]).arg(&file), "no namespace").await;
    refused(&mut cluster.disco(&["export", "--namespace", "none"]), "namespace").await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_bad_file_writes_nothing_and_a_bad_pipe_says_how_much_went_in() {
    let cluster = few_shards().await;
    let (client, file) = (connect(&cluster).await, cluster.dir().join("table"));
    let good = b"Prices\r\n\r\nKey;Value\r\ncaf\xe9;1,5\r\nb;2\r\ncaf\xe9;007\r\n";
    let bad = [&good[..], &[b'k'; MAX_KEY_BYTES + 1], b";3\r\nlater;4\r\n"].concat();
    fs::write(&file, &bad).unwrap();
    let nothing = ["line 7", "limit of 8192", "Nothing was written"];
    assert_failed(&run(cluster.disco(&["import"]).arg(&file)).await, 2, &nothing);
    assert_failed(&run(cluster.disco(&["import", "-"]).stdin(File::open(&file).unwrap())).await, 2, &nothing);
    fs::write(&file, good).unwrap();
    assert_eq!(
        printed(cluster.disco(&["import", "--dry-run"]).arg(&file)).await,
        "checked 3 records of CSV with semicolons in windows-1252: 2 keys, 1 duplicate; nothing was written\n"
    );
    refused(cluster.disco(&["import", "--format", "JSONL", "--no-header"]).arg(&file), "only for CSV").await;
    refused(cluster.disco(&["import"]).arg(cluster.dir().join("none")), "cannot open").await;
    assert_eq!(contents(&client).await, Contents::new());

    let mut import = piped(&mut cluster.disco(&["import", "-"]));
    import.stdin.take().unwrap().write_all(&bad).await.unwrap();
    assert_failed(&end_of(import).await, 2, &["stdin: line 7", "The first 3 records went in"]);
    assert_eq!(contents(&client).await, [("café".into(), "007".into()), ("b".into(), "2".into())].into());

    // A record goes in while its pipe stays open, and a signal ends the wait for more.
    let mut import = piped(&mut cluster.disco(&["import", "-"]));
    let mut pipe = import.stdin.take().unwrap();
    pipe.write_all(b"key,value\nslow,1\n").await.unwrap();
    wait::until("the record", async || client.get("slow").await.unwrap().ok_or(String::new())).await.unwrap();
    interrupt(&import);
    assert_failed(&end_of(import).await, 3, &["interrupted", "went in"]);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn an_export_that_does_not_finish_leaves_what_was_there() {
    let mut cluster = few_shards().await;
    fill(&connect(&cluster).await, "k", 100, 4_000).await;
    let directory = cluster.dir().join("out");
    let (file, link) = (directory.join("dump"), directory.join("link"));
    fs::create_dir(&directory).unwrap();
    fs::write(&file, "earlier").unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o600)).unwrap();
    symlink("dump", &link).unwrap();
    let entries = || fs::read_dir(&directory).unwrap().count();
    let assert_untouched = || assert_eq!((fs::read(&file).unwrap(), entries()), ("earlier".into(), 2));

    for (format, out) in [("jsonl", &file), ("leveldb", &directory.join("new"))] {
        let mut limited = Command::new("sh");
        limited.args([
            "-c",
            "trap '' XFSZ; ulimit -f 8; exec \"$@\"",
            "sh",
            DISCO,
            "export",
            "--format",
            format,
        ]);
        limited.args(["--endpoints", &cluster.address(0), "--out"]).arg(out);
        assert_failed(&run(&mut limited).await, 3, &["cannot write", "Nothing was exported"]);
        assert_untouched();
    }
    refused(cluster.disco(&["export", "--format", "leveldb", "--out"]).arg(&directory), "exists").await;
    refused(cluster.disco(&["export", "--out"]).arg(&directory), "directory").await;
    refused(&mut cluster.disco(&["export", "--format", "leveldb"]), "--out").await;

    cluster.freeze(0).unwrap();
    let export = piped(cluster.disco(&["export", "--timeout", "60s", "--out"]).arg(&file));
    wait::until("the partial output", async || (entries() == 3).then_some(()).ok_or(String::new()))
        .await
        .unwrap();
    interrupt(&export);
    assert_failed(&end_of(export).await, 3, &["interrupted"]);
    assert_untouched();
    cluster.thaw(0).unwrap();

    printed(cluster.disco(&["export", "--out"]).arg(&link)).await;
    assert_eq!((fs::read_to_string(&file).unwrap().lines().count(), entries()), (100, 2));
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let (reader, closed) = std::io::pipe().unwrap();
    drop(reader);
    let output =
        end_of(cluster.disco(&["export"]).stdout(closed).stderr(Stdio::piped()).spawn().unwrap()).await;
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
}
