//! Tells an event loop which of its calls have ended, with one wake-up for all that end before it looks.

use std::io::{self, Read, Write};
use std::mem;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex};

use pyo3::prelude::*;

use crate::runtime::lock;

#[pyclass(frozen, module = "disco_kv._native")]
pub struct Mailbox(Arc<Shared>);

struct Shared {
    ended: Mutex<Vec<u64>>,
    sender: UnixStream,
    receiver: UnixStream,
}

/// Posts a call's number when it is dropped.
pub struct Notice(Arc<Shared>, u64);

impl Mailbox {
    pub fn notice(&self, number: u64) -> Notice {
        Notice(self.0.clone(), number)
    }
}

#[pymethods]
impl Mailbox {
    #[new]
    fn new() -> io::Result<Self> {
        let (sender, receiver) = UnixStream::pair()?;
        sender.set_nonblocking(true)?;
        receiver.set_nonblocking(true)?;
        Ok(Self(Arc::new(Shared { ended: Mutex::default(), sender, receiver })))
    }

    /// Is readable while there are numbers to take.
    fn fileno(&self) -> RawFd {
        self.0.receiver.as_raw_fd()
    }

    fn take(&self) -> Vec<u64> {
        // Reading comes first, so that a number posted in between leaves a byte or is taken now.
        let _ = (&self.0.receiver).read(&mut [0; 64]);
        mem::take(&mut lock(&self.0.ended))
    }
}

impl Drop for Notice {
    fn drop(&mut self) {
        let mut ended = lock(&self.0.ended);
        let is_first = ended.is_empty();
        ended.push(self.1);
        drop(ended);
        if is_first {
            // A full socket is readable already.
            let _ = (&self.0.sender).write(&[0]);
        }
    }
}
