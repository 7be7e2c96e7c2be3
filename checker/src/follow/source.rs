//! The bytes of a growing file or of a pipe, read without ever waiting.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{Receiver, TryRecvError, sync_channel};

/// Bytes that are read again each time, to notice a file that was truncated and has grown back.
const OVERLAP: usize = 128;
const PIPE_BLOCK: usize = 64 << 10;

pub enum Source {
    File { file: File, offset: u64, first_length: u64, last_bytes: Vec<u8> },
    Pipe(Receiver<io::Result<Vec<u8>>>),
}

pub enum Fetched {
    /// None, at the present end.
    Bytes(Vec<u8>),
    /// The next bytes will be from the file's start.
    Truncated,
    Closed,
}

impl Source {
    pub fn file(file: File, first_length: u64) -> Self {
        Self::File { file, offset: 0, first_length, last_bytes: Vec::new() }
    }

    /// `open` may wait, as it does for a named pipe with no writer.
    pub fn pipe<R: Read>(open: impl FnOnce() -> io::Result<R> + Send + 'static) -> io::Result<Self> {
        let (sender, blocks) = sync_channel(64);
        let copy = move || {
            let copied = open().and_then(|mut pipe| {
                let mut block = vec![0; PIPE_BLOCK];
                loop {
                    match pipe.read(&mut block) {
                        Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                        Ok(count) if count > 0 && sender.send(Ok(block[..count].to_vec())).is_ok() => {}
                        other => return other,
                    }
                }
            });
            let _ = copied.map_err(|error| sender.send(Err(error)));
        };
        std::thread::Builder::new().name("pipe".into()).spawn(copy)?;
        Ok(Self::Pipe(blocks))
    }

    pub fn fetch(&mut self, most: usize) -> io::Result<Fetched> {
        match self {
            Self::Pipe(blocks) => match blocks.try_recv() {
                Ok(block) => block.map(Fetched::Bytes),
                Err(TryRecvError::Empty) => Ok(Fetched::Bytes(Vec::new())),
                Err(TryRecvError::Disconnected) => Ok(Fetched::Closed),
            },
            Self::File { file, offset, first_length, last_bytes } => {
                let fresh = file.metadata()?.len().saturating_sub(*offset).min(most as u64);
                let mut bytes = vec![0; last_bytes.len() + fresh as usize];
                let count = file.read_at(&mut bytes, *offset - last_bytes.len() as u64)?;
                bytes.truncate(count);
                if !bytes.starts_with(last_bytes) {
                    (*offset, *first_length, *last_bytes) = (0, file.metadata()?.len(), Vec::new());
                    return Ok(Fetched::Truncated);
                }
                let fresh = bytes[last_bytes.len()..].to_vec();
                *last_bytes = bytes[count.saturating_sub(OVERLAP)..].to_vec();
                *offset += fresh.len() as u64;
                Ok(Fetched::Bytes(fresh))
            }
        }
    }

    /// Whether all that was there at first has been read.
    pub fn has_caught_up(&self) -> bool {
        !matches!(self, Self::File { offset, first_length, .. } if offset < first_length)
    }
}
