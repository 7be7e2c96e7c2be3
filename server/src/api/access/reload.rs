//! Files that are read again and again, and take effect together when they change.

use std::path::PathBuf;
use std::time::{Duration, Instant};

pub const POLL: Duration = Duration::from_millis(500);
/// Files that were refused are tried again this often: a certificate may not have been valid yet.
const RETRY: Duration = Duration::from_secs(60);
const MAX_BYTES: usize = 1 << 20;

/// A file as it was last read.
#[derive(Clone, PartialEq)]
pub struct Text {
    pub flag: &'static str,
    path: PathBuf,
    content: Result<String, String>,
}

impl Text {
    pub fn read(flag: &'static str, path: PathBuf) -> Self {
        Self { flag, content: disco_proto::text::read(&path, MAX_BYTES), path }
    }

    /// Its error names the file.
    pub fn parse<T>(&self, parse: impl FnOnce(&str) -> Result<T, String>) -> Result<T, String> {
        let parsed = self.content.as_deref().map_err(String::clone).and_then(parse);
        parsed.map_err(|why| format!("cannot use {} {:?}: {why}", self.flag, self.path))
    }
}

type Apply = Box<dyn Fn(&[Text]) -> Result<(), String> + Send>;

pub struct Group {
    what: &'static str,
    files: Vec<Text>,
    apply: Apply,
    /// When to apply `files`, if they are not in force.
    due: Option<Instant>,
}

impl Group {
    pub fn load(what: &'static str, files: Vec<Text>, apply: Apply) -> Result<Self, String> {
        apply(&files).map(|()| Self { what, files, apply, due: None })
    }

    /// A change counts once two polls in a row have seen it, so that a file is not taken while it is being written.
    pub fn poll(&mut self, now: Instant) {
        let files: Vec<_> = self.files.iter().map(|file| Text::read(file.flag, file.path.clone())).collect();
        if files != self.files {
            (self.files, self.due) = (files, Some(now));
        } else if self.due.take_if(|due| *due <= now).is_some() {
            match (self.apply)(&files) {
                Ok(()) => tracing::info!("reloaded {}", self.what),
                Err(why) => {
                    tracing::error!("{why}; keeping {} as before", self.what);
                    self.due = Some(now + RETRY);
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_change_counts_once_it_has_stood_and_a_refused_one_is_tried_again() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let (tried, tries) = mpsc::channel();
        let apply = move |files: &[Text]| {
            files[0].parse(|text| {
                tried.send(text.to_owned()).unwrap();
                if text == "bad" { Err("no".to_owned()) } else { Ok(()) }
            })
        };
        let mut group =
            Group::load("it", vec![Text::read("--it", file.path().into())], Box::new(apply)).unwrap();
        let start = Instant::now();
        for text in ["ha", "half", "whole", "whole", "whole", "bad", "bad", "bad"] {
            std::fs::write(file.path(), text).unwrap();
            group.poll(start);
        }
        assert_eq!(Vec::from_iter(tries.try_iter()), ["", "whole", "bad"]);
        group.poll(start + RETRY);
        assert_eq!(Vec::from_iter(tries.try_iter()), ["bad"]);
    }
}
