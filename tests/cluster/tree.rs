//! The job of the example `store_tree`, on real files, while a server is killed.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::harness::{self, Backend};
use crate::sample::connect;

#[allow(dead_code)]
#[path = "../../client/examples/store_tree.rs"]
mod example;

const FILES: usize = 3_000;

on_both_backends!(every_byte_of_a_tree_comes_back);

/// Copies files until `room` is used up.
fn copy(from: &Path, to: &Path, room: &mut usize) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).into_iter().flatten().flatten() {
        let (kind, to) = (entry.file_type().unwrap(), to.join(entry.file_name()));
        if *room > 0 && kind.is_dir() {
            copy(&entry.path(), &to, room);
        } else if *room > 0 && kind.is_file() {
            fs::copy(entry.path(), to).unwrap();
            *room -= 1;
        }
    }
}

/// These tests, the sources that Cargo has downloaded, and files of awkward sizes and names.
fn gather(root: &Path) {
    let mut room = FILES;
    copy(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests"), &root.join("tests"), &mut room);
    let cargo_home = std::env::var_os("CARGO_HOME").map(PathBuf::from).unwrap_or_default();
    for registry in fs::read_dir(cargo_home.join("registry/src")).into_iter().flatten().flatten() {
        copy(&registry.path(), root, &mut room);
    }
    let binary = fs::read(harness::DISCO).unwrap();
    for (name, size) in [(&b"empty"[..], 0), (b"one value", 2 << 20), (b"three\n\xff", (4 << 20) + 1)] {
        fs::write(
            root.join(OsStr::from_bytes(name)),
            Vec::from_iter(binary.iter().cycle().take(size).copied()),
        )
        .unwrap();
    }
}

async fn every_byte_of_a_tree_comes_back(backend: Backend) {
    let mut cluster = harness::start(harness::plan(backend)).await;
    let root = cluster.dir().join("tree");
    gather(&root);
    let tree = example::Tree::scan(&root).unwrap();
    println!("{} files of {} bytes", tree.files, tree.bytes);

    let (client, master) = (connect(&cluster).await, cluster.master().await.unwrap());
    let kill_midway = |done| {
        if done == tree.files / 2 {
            cluster.lose(master).unwrap();
        }
    };
    let client = tree.store(&client, "tree", kill_midway).await.unwrap();
    assert_eq!(cluster.running().len(), 2);
    tree.compare(&client).await.unwrap();

    client.put("empty\x0000000000", "!").await.unwrap();
    assert!(tree.compare(&client).await.unwrap_err().to_string().contains("empty"));
}
