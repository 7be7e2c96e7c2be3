//! Writes a range of keys out, as JSON Lines or as a LevelDB directory.

mod staged;

use std::fs::{self, File, Metadata};
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use disco_client::{Client, Entry, Range};
use disco_storage::leveldb_directory::Writer;
use disco_text::quote::quote;

use self::staged::Staged;
use crate::limits::BUFFER_BYTES;
use crate::{Error, json_lines};

/// A file or a directory appears whole or not at all, and what had its name stays as it was until then.
pub struct Export(Output);

enum Output {
    Stdout(BufWriter<File>),
    /// A device or a named pipe, which must not be replaced.
    Stream(BufWriter<File>),
    File(BufWriter<File>, Staged),
    LevelDb(Box<Writer>, Staged),
}

impl Export {
    /// To stdout if there is no path, or it is `-`.
    pub fn json_lines(path: Option<&Path>) -> Result<Self, Error> {
        let buffered = |file| BufWriter::with_capacity(BUFFER_BYTES, file);
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned().map_err(Error::Output)?);
        let identity = |file: io::Result<Metadata>| file.ok().map(|file| (file.dev(), file.ino()));
        let is_stdout = |path: &Path| {
            path == Path::new("-")
                || identity(path.metadata()).is_some_and(|it| Some(it) == identity(stdout.metadata()))
        };
        let Some(path) = path.filter(|path| !is_stdout(path)) else {
            return Ok(Self(Output::Stdout(buffered(stdout))));
        };
        let refused = |cause: &str| Error::Refused(format!("cannot export to {}: {cause}", path.display()));
        if path.is_dir() || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
            return Err(refused("it is a directory; name a file, or pass --format leveldb"));
        }
        if path.exists() {
            // Opening it also keeps a write-protected file from being replaced.
            let existing =
                File::options().write(true).open(path).map_err(|error| refused(&error.to_string()))?;
            if !path.is_file() {
                return Ok(Self(Output::Stream(buffered(existing))));
            }
        }
        let staged = Staged::beside(path)?;
        let file = File::create_new(staged.path()).map_err(|error| staged.failure(error))?;
        staged.inherit_permissions().map_err(|error| staged.failure(error))?;
        Ok(Self(Output::File(buffered(file), staged)))
    }

    /// `path` must be new, or an empty directory.
    pub fn leveldb(path: &Path) -> Result<Self, Error> {
        let is_empty = fs::read_dir(path).is_ok_and(|mut entries| entries.next().is_none());
        if path.symlink_metadata().is_ok() && !is_empty {
            return Err(Error::Refused(format!("{} exists; name a new or empty directory", path.display())));
        }
        let staged = Staged::beside(path)?;
        let writer = Writer::create(&staged.path()).map_err(|error| staged.failure(error))?;
        staged.inherit_permissions().map_err(|error| staged.failure(error))?;
        Ok(Self(Output::LevelDb(Box::new(writer), staged)))
    }

    pub fn is_to_stdout(&self) -> bool {
        matches!(self.0, Output::Stdout(_))
    }

    /// Whether dropping it takes back all that it has written.
    pub fn is_staged(&self) -> bool {
        matches!(self.0, Output::File(..) | Output::LevelDb(..))
    }

    /// Returns how many records it wrote, and tells `progress` on the way. It blocks on its output.
    pub async fn run(
        mut self,
        client: &Client,
        range: Range,
        drop_ttl: bool,
        progress: impl Fn(u64),
    ) -> Result<u64, Error> {
        let (mut entries, mut records) = (client.get_range(range), 0);
        while let Some(mut entry) = entries.next_entry().await? {
            entry.ttl = entry.ttl.filter(|_| !drop_ttl);
            self.write(&entry)?;
            records += 1;
            if records % 64 == 0 {
                progress(records);
            }
        }
        self.finish().map(|()| records)
    }

    fn write(&mut self, entry: &Entry) -> Result<(), Error> {
        match &mut self.0 {
            Output::Stdout(output) | Output::Stream(output) => {
                json_lines::Entry::from(entry).write_line(output).map_err(Error::Output)
            }
            Output::File(output, staged) => {
                json_lines::Entry::from(entry).write_line(output).map_err(|error| staged.failure(error))
            }
            Output::LevelDb(..) if entry.ttl.is_some() => Err(Error::Refused(format!(
                "the key {} has a lifetime, which LevelDB cannot store; export JSON Lines, or pass --drop-ttl",
                quote(&entry.key)
            ))),
            Output::LevelDb(writer, staged) => {
                writer.put(&entry.key, &entry.value).map_err(|error| staged.failure(error))
            }
        }
    }

    fn finish(self) -> Result<(), Error> {
        match self.0 {
            Output::Stdout(mut output) | Output::Stream(mut output) => output.flush().map_err(Error::Output),
            Output::File(mut output, staged) => {
                output.flush().map_err(|error| staged.failure(error))?;
                staged.publish()
            }
            Output::LevelDb(writer, staged) => {
                writer.finish().map_err(|error| staged.failure(error))?;
                staged.publish()
            }
        }
    }
}
