//! Where records come from, and whether they can be read twice.

use std::fs::{File, Metadata};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use disco_storage::leveldb_directory::Reader;
use disco_text::Counted;
use disco_text::quote::quote;

use crate::Error;
use crate::input::{self, Format, Options, Shape, Sink};
use crate::limits::within_limits;

pub enum Source {
    /// Stays open, so that a file that takes its name is not read in its place.
    File {
        file: File,
        start: u64,
        opened: Box<Metadata>,
    },
    Pipe(File),
    LevelDb(PathBuf),
}

impl Source {
    /// `-` is stdin, which may itself be a file.
    pub fn open(path: &Path, options: &Options) -> Result<Self, Error> {
        let source = Self::at(path).map_err(|error| Error::Refused(format!("cannot open it: {error}")))?;
        let cause = match (&source, options.format) {
            (Self::LevelDb(_), None | Some(Format::LevelDb)) => {
                return Options { format: Some(Format::LevelDb), ..options.clone() }.check().map(|()| source);
            }
            (Self::LevelDb(_), _) => "it is a directory, which can only be a LevelDB database",
            (_, Some(Format::LevelDb)) => "a LevelDB database is a directory, and this is not",
            _ => return options.check().map(|()| source),
        };
        Err(Error::Refused(cause.to_owned()))
    }

    fn at(path: &Path) -> io::Result<Self> {
        let is_stdin = path == Path::new("-");
        let mut file =
            if is_stdin { io::stdin().as_fd().try_clone_to_owned()?.into() } else { File::open(path)? };
        let opened = Box::new(file.metadata()?);
        Ok(if opened.is_dir() {
            Self::LevelDb(path.to_owned())
        } else if opened.is_file() {
            Self::File { start: file.stream_position()?, file, opened }
        } else {
            Self::Pipe(file)
        })
    }

    /// Reads from the start, and tells `progress` how many bytes that has taken.
    pub fn read(&mut self, options: &Options, progress: &dyn Fn(u64), sink: Sink) -> Result<Shape, Error> {
        let (file, opened) = match self {
            Self::LevelDb(path) => return read_leveldb(path, progress, sink),
            Self::Pipe(file) => (&*file, None),
            Self::File { file, start, opened } => {
                file.seek(SeekFrom::Start(*start)).map_err(Error::unreadable)?;
                (&*file, Some(&*opened))
            }
        };
        let mut bytes = 0;
        // No byte is given of a file that has changed since it was opened: that was never checked.
        let after_read = |count| {
            if let Some(opened) = opened {
                let now = file.metadata()?;
                if (now.len(), now.modified()?) != (opened.len(), opened.modified()?) {
                    return Err(io::Error::other("the file changed while it was read"));
                }
            }
            bytes += count;
            progress(bytes);
            Ok(())
        };
        input::read(Counted(file, after_read), options, sink)
    }
}

fn read_leveldb(path: &Path, progress: &dyn Fn(u64), sink: Sink) -> Result<Shape, Error> {
    let mut bytes = 0;
    for (number, entry) in (1u64..).zip(Reader::open(path).map_err(Error::in_leveldb)?) {
        let (key, value) = entry.map_err(Error::in_leveldb)?;
        let refused =
            |cause| Error::Refused(format!("record {number}, with the key {}: {cause}", quote(&key)));
        within_limits(&key, &value).map_err(refused)?;
        sink(&key, &value, None)?;
        bytes += (key.len() + value.len()) as u64;
        if number % 1_024 == 0 {
            progress(bytes);
        }
    }
    Ok(Shape { format: "LevelDB", ..Shape::default() })
}
