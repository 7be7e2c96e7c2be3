//! Copies small byte strings into allocations that they share.

use bytes::{Bytes, BytesMut};

/// Its copies lie side by side in chunks, and a chunk is freed with the last of them.
pub struct Packer {
    /// What is left of the latest chunk.
    chunk: BytesMut,
    chunk_bytes: usize,
}

impl Packer {
    pub fn new(chunk_bytes: usize) -> Self {
        Self { chunk: BytesMut::new(), chunk_bytes }
    }

    #[inline]
    pub fn copy(&mut self, bytes: &[u8]) -> Bytes {
        if self.chunk.capacity() < bytes.len() {
            self.chunk = BytesMut::with_capacity(self.chunk_bytes.max(bytes.len()));
        }
        self.chunk.extend_from_slice(bytes);
        self.chunk.split().freeze()
    }
}
