//! Reads a block if the kernel has it in memory. That takes far less time than handing the read to another thread.

use std::cell::RefCell;
use std::fs::File;
use std::sync::Arc;

use lsm_tree::CompressionType;
use lsm_tree::table::{Block, BlockHandle};

use crate::Blocking;

/// Copying and checking a larger block would hold up the calls behind it.
const MAX_BLOCK_BYTES: usize = 32 << 10;

/// Never waits for a disk. `None` also for a block that is damaged, which an ordinary read then reports.
pub fn read_block(file: Arc<File>, handle: BlockHandle) -> Option<Block> {
    thread_local!(static BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; MAX_BLOCK_BYTES]));
    let block = BUFFER.with_borrow_mut(|buffer| {
        let buffer = buffer.get_mut(..handle.size() as usize)?;
        let length = read_at_once(&file, buffer, *handle.offset())?;
        Block::from_reader(&mut &buffer[..length], CompressionType::None).ok()
    });
    // The table of descriptors may have let go of it meanwhile, and a close can wait.
    if let Some(last) = Arc::into_inner(file) {
        Blocking::Pool.spawn(move || drop(last));
    }
    block
}

/// A file system that cannot promise not to wait, such as NFS, refuses.
#[cfg(target_os = "linux")]
fn read_at_once(file: &File, buffer: &mut [u8], offset: u64) -> Option<usize> {
    use rustix::io::{ReadWriteFlags, preadv2};
    preadv2(file, &mut [std::io::IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT).ok()
}

#[cfg(not(target_os = "linux"))]
fn read_at_once(_: &File, _: &mut [u8], _: u64) -> Option<usize> {
    None
}
