//! The TOML file of `--config`, and how flags and variables override it.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use super::logging::Format;
use crate::failure::Failure;
use crate::{paths, size};

const MAX_BYTES: usize = 64 << 10;
const MAX_LIMIT: u32 = 10_000_000;
const KEYS: &str = "coordinator, shared, local, listen, advertise, http, etcd-listen, log-format, memory, \
    reserve, standby-space, log-rate, tls-cert, tls-key, tls-ca, tls-client-ca, access-file, cluster-key-file, \
    coordinator-auth-file, insecure, max-connections, max-calls, max-watches";

/// Each getter takes what the flag or its variable has `given`, and falls back on the file. Empty counts as unset.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Config {
    /// Where relative paths start.
    folder: PathBuf,
    values: BTreeMap<String, String>,
}

impl Config {
    pub fn read(path: Option<PathBuf>) -> Result<Self, Failure> {
        let Some(path) = path.filter(|path| !path.as_os_str().is_empty()) else { return Ok(Self::default()) };
        disco_proto::text::read(&path, MAX_BYTES)
            .and_then(|text| parse(&text, path.parent().unwrap_or(Path::new(""))))
            .map_err(|cause| Failure::Refused(format!("cannot use the config file {path:?}: {cause}")))
    }

    pub fn path(&self, name: &str, given: Option<OsString>) -> Option<PathBuf> {
        let given = given.filter(|path| !path.is_empty()).map(PathBuf::from);
        let in_folder =
            |path: &String| if paths::is_bucket(path) { path.into() } else { self.folder.join(path) };
        given.or_else(|| self.values.get(name).map(in_folder))
    }

    pub fn text(&self, name: &str, given: Option<String>) -> Option<String> {
        let given = given.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty());
        given.or_else(|| self.values.get(name).cloned())
    }

    pub fn value<T>(
        &self,
        name: &str,
        given: Option<String>,
        parse: Parser<T>,
    ) -> Result<Option<T>, Failure> {
        let value = self.text(name, given).as_deref().map(parse).transpose();
        value.map_err(|cause| Failure::Refused(format!("--{name} or {}: {cause}", variable(name))))
    }
}

type Parser<T> = fn(&str) -> Result<T, String>;

fn variable(name: &str) -> String {
    format!("DISCO_{}", name.to_ascii_uppercase().replace('-', "_"))
}

pub fn missing(name: &str) -> String {
    format!("--{name} is missing: give it, or {}, or {name} in --config FILE", variable(name))
}

pub fn switch(text: &str) -> Result<bool, String> {
    match text.to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" | "1" => Ok(true),
        "false" | "no" | "off" | "0" => Ok(false),
        _ => Err(format!("it must be true or false, not {text:?}")),
    }
}

pub fn limit(text: &str) -> Result<u32, String> {
    let number = text.parse().ok().filter(|number| (1..=MAX_LIMIT).contains(number));
    number.ok_or_else(|| format!("it must be a number from 1 to {MAX_LIMIT}, not {text:?}"))
}

/// Checks every value, even one that a flag will override.
fn parse(text: &str, folder: &Path) -> Result<Config, String> {
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        let line = before.matches('\n').count() + 1;
        format!("line {line} is not TOML, such as listen = \"10.0.0.5:7400\": {}", error.message())
    })?;
    let mut values = BTreeMap::new();
    for (key, value) in &table {
        let name = key.to_ascii_lowercase().replace('_', "-");
        if !KEYS.split(", ").any(|known| known == name) {
            return Err(format!("unknown key {key:?}; the keys are {KEYS}"));
        }
        let text = match value {
            toml::Value::Boolean(on) if name == "insecure" => on.to_string(),
            _ => setting(value).map_err(|cause| format!("{key} {cause}"))?,
        };
        let named = |cause| format!("{key}: {cause}");
        match name.as_str() {
            "coordinator" | "listen" | "advertise" | "http" => {}
            "log-format" => _ = Format::parse(&text).map_err(named)?,
            "memory" | "reserve" | "standby-space" => _ = size::parse(&text).map_err(named)?,
            "insecure" => _ = switch(&text).map_err(named)?,
            "max-connections" | "max-calls" | "max-watches" | "log-rate" => {
                _ = limit(&text).map_err(named)?
            }
            "shared" => paths::check_place(&text).map_err(|cause| format!("{key} {cause}"))?,
            _path => paths::refuse_url(&text).map_err(|cause| format!("{key} {cause}"))?,
        }
        if values.insert(name, text).is_some() {
            return Err(format!("{key} is set twice"));
        }
    }
    Ok(Config { folder: folder.to_owned(), values })
}

fn setting(value: &toml::Value) -> Result<String, String> {
    match value {
        toml::Value::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err("has characters in an unknown encoding; save the file as UTF-8".into())
        }
        toml::Value::String(text) if text.trim().is_empty() => {
            Err("is empty; give it a value or remove it".into())
        }
        toml::Value::String(text) => Ok(text.trim().to_owned()),
        toml::Value::Integer(number) => Ok(number.to_string()),
        other => Err(format!("must be a string in quotes; this is of type {}", other.type_str())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "# Zürich\nlisten = \"10.0.0.5:7400\"\nshared = \"/mnt/données\"\nlocal = \"cache\"\nmemory = \"1GiB\"\n";

    fn parsed(bytes: &[u8]) -> Result<Config, String> {
        parse(&disco_proto::text::decode(bytes), Path::new("/etc/disco"))
    }

    #[test]
    fn gives_one_result_however_the_file_was_saved() {
        let clean = parsed(CLEAN.as_bytes()).unwrap();
        assert_eq!(clean.text("listen", None), Some("10.0.0.5:7400".into()));
        assert_eq!(clean.path("shared", None), Some("/mnt/données".into()));
        assert_eq!(clean.path("local", None), Some("/etc/disco/cache".into()));
        assert_eq!(clean.value("memory", None, size::parse).unwrap(), Some(1 << 30));
        assert_eq!(clean.values.len(), 4);
        let wanted = Ok(clean);
        let encodings: [fn(&str) -> Vec<u8>; 5] = [
            |text| text.into(),
            |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            |text| text.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
            |text| text.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
        ];
        for encode in encodings {
            for (mark, line_end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r"), ("\u{feff}", " \n\n")] {
                let text = format!("{mark}{}", CLEAN.replace('\n', line_end).replace("listen", "Listen"));
                assert_eq!(parsed(&encode(&text)), wanted, "{:?}", encode(&text));
            }
        }
        let latin = parsed(b"# Z\xfcrich\nreserve = 0").unwrap();
        assert_eq!(latin.value("reserve", None, size::parse).unwrap(), Some(0));
    }

    #[test]
    fn the_keys_are_the_flags_of_serve() {
        let serve = <crate::cluster::serve::Args as clap::Args>::augment_args(clap::Command::new("serve"));
        let flags = serve.get_arguments().filter_map(clap::Arg::get_long);
        assert_eq!(
            Vec::from_iter(flags.filter(|flag| !matches!(*flag, "config" | "parent"))).join(", "),
            KEYS
        );
    }

    #[test]
    fn names_what_is_wrong() {
        for (file, cause) in [
            (&b"lisen = 'a:1'"[..], "unknown key \"lisen\""),
            (b"[server]\nlisten = 'a:1'", "unknown key \"server\""),
            (b"\n\nlisten = a:1", "line 3 is not TOML"),
            (b"listen = 'a:1'\nLISTEN = 'b:1'", "set twice"),
            (b"listen = ['a:1']", "listen must be a string"),
            (b"local = ''", "local is empty"),
            (b"memory = 256", "memory: \"256\" is not a size with a unit"),
            (b"max_calls = 0", "max_calls: it must be a number from 1"),
            (b"insecure = 'perhaps'", "insecure: it must be true or false"),
            (b"log-format = 'xml'", "neither text nor json"),
            (b"tls-key = 's3://keys/1'", "tls-key is a URL"),
            (b"shared = '/mnt/donn\xe9es'", "save the file as UTF-8"),
            (format!("a = {}", "[".repeat(MAX_BYTES)).as_bytes(), "line 1 is not TOML"),
        ] {
            let message = parsed(file).unwrap_err();
            assert!(message.contains(cause), "{message}");
        }
    }

    #[test]
    fn any_damage_gives_a_result_or_a_printable_refusal() {
        let seed = fastrand::u64(..);
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        for _ in 0..5_000 {
            let mut file = CLEAN.as_bytes()[..rng.usize(1..=CLEAN.len())].to_vec();
            for _ in 0..rng.usize(..4) {
                let at = rng.usize(..file.len());
                file[at] = rng.u8(..);
            }
            if let Err(message) = parsed(&file) {
                assert!(!message.contains(char::is_control), "{message:?}");
            }
        }
    }
}
