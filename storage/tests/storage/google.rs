//! Google's LevelDB, through Debian's `python3-plyvel`.

use std::collections::BTreeMap;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

pub type Pairs = BTreeMap<Vec<u8>, Vec<u8>>;
/// A key and its value, or none for a delete.
pub type Change = (Vec<u8>, Option<Vec<u8>>);

pub fn command(name: &str, directory: &Path) -> Command {
    let mut python = Command::new(std::env::var_os("PLYVEL_PYTHON").unwrap_or("/usr/bin/python3".into()));
    python.args(["-c", include_str!("google.py"), name]).arg(directory);
    python.stdin(Stdio::piped()).stdout(Stdio::piped());
    python
}

pub fn write(directory: &Path, option: &str, changes: &[Change]) {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let mut python = command("write", directory).arg(option).spawn().unwrap();
    for (key, value) in changes {
        let value = value.as_ref().map_or(String::new(), |value| format!(":{}", hex(value)));
        writeln!(python.stdin.as_ref().unwrap(), "{}{value}", hex(key)).unwrap();
    }
    assert!(python.wait().unwrap().success());
}

/// Every pair, or what LevelDB says against the directory.
pub fn read(directory: &Path) -> Result<Pairs, String> {
    let output = command("read", directory).output().unwrap();
    if !output.status.success() {
        return Err(String::from_utf8_lossy(&output.stderr).into_owned());
    }
    let bytes = |hex: &str| -> Vec<u8> {
        (0..hex.len()).step_by(2).map(|at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap()).collect()
    };
    let lines = std::str::from_utf8(&output.stdout).unwrap().lines();
    Ok(lines
        .map(|line| line.split_once(':').unwrap())
        .map(|(key, value)| (bytes(key), bytes(value)))
        .collect())
}
