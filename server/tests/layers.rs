//! The server's modules import only from those before them in the list that `lib.rs` gives.

use std::fs;
use std::path::{Path, PathBuf};

fn sources(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.with_extension("rs")].into_iter().filter(|file| file.exists()).collect(),
    }
}

/// No file of a layer names, after `prefix`, anything but that layer or an earlier one.
fn assert_one_way(folder: &Path, prefix: &str, layers: &[&str]) {
    for (index, layer) in layers.iter().enumerate() {
        let files = sources(&folder.join(layer));
        assert!(!files.is_empty(), "there is no {layer}");
        for file in files {
            for path in fs::read_to_string(&file).unwrap().split(prefix).skip(1) {
                let module = path.split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
                assert!(layers[..=index].contains(&module), "{} imports {prefix}{module}", file.display());
            }
        }
    }
}

#[test]
fn imports_run_one_way() {
    let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let lib = fs::read_to_string(src.join("lib.rs")).unwrap();
    let listed = lib.lines().find(|line| line.starts_with("//! `env`")).unwrap();
    let layers: Vec<_> = listed.split('`').skip(1).step_by(2).collect();
    assert_eq!(layers.len(), lib.lines().filter(|line| line.starts_with("mod ")).count());
    assert_one_way(&src, "crate::", &layers);
    assert_one_way(&src.join("shard"), "crate::shard::", &["machine", "feed", "host", "life"]);
}

#[test]
fn the_machine_has_no_io_clock_or_wire_types() {
    let machine =
        fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/src/shard/machine/mod.rs")).unwrap();
    for word in ["tokio", "async", "std::fs", "std::time", "v1::", "Instance", "crate::"] {
        assert!(!machine.contains(word), "it uses {word}");
    }
}
