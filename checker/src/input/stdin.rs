//! Standard input that gives up when the time limit passes, even if its writer never closes it.

use std::io::{self, Cursor, Read};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::Duration;

use crate::budget::Budget;

pub struct Stdin<'a> {
    blocks: Receiver<io::Result<Vec<u8>>>,
    block: Cursor<Vec<u8>>,
    budget: &'a Budget,
}

impl<'a> Stdin<'a> {
    pub fn new(budget: &'a Budget) -> Self {
        let (sender, blocks) = mpsc::sync_channel(4);
        std::thread::spawn(move || {
            loop {
                let mut block = Vec::new();
                let outcome = io::stdin().take(1 << 16).read_to_end(&mut block);
                let last = !matches!(outcome, Ok(1..));
                if sender.send(outcome.map(|_| block)).is_err() || last {
                    return;
                }
            }
        });
        Self { blocks, block: Cursor::default(), budget }
    }
}

impl Read for Stdin<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.block.position() == self.block.get_ref().len() as u64 {
            self.budget.check().map_err(|_| io::ErrorKind::TimedOut)?;
            match self.blocks.recv_timeout(self.budget.time_left().unwrap_or(Duration::MAX)) {
                Ok(block) => self.block = Cursor::new(block?),
                Err(RecvTimeoutError::Disconnected) => return Ok(0),
                Err(RecvTimeoutError::Timeout) => {}
            }
        }
        self.block.read(buffer)
    }
}
