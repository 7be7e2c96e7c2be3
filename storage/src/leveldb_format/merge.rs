//! Sorted sources of entries, read as one.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Entry;

/// The key, sequence number, source and value of a source's next entry. The heap yields the least key's latest.
type Head = (Reverse<Vec<u8>>, u64, usize, Option<Vec<u8>>);

/// The latest value of each key that is not deleted, in key order. It ends after an error.
///
/// Each source is in key order, with the later of two entries of one key first.
pub struct Merge<S> {
    sources: Vec<S>,
    heads: BinaryHeap<Head>,
    /// The sources that have no entry in `heads`, and may have more.
    due: Vec<usize>,
    last_key: Option<Vec<u8>>,
}

impl<S> Merge<S> {
    pub fn new(sources: Vec<S>) -> Self {
        Self { due: (0..sources.len()).collect(), sources, heads: BinaryHeap::new(), last_key: None }
    }
}

impl<E, S: Iterator<Item = Result<Entry, E>>> Iterator for Merge<S> {
    type Item = Result<(Vec<u8>, Vec<u8>), E>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            while let Some(source) = self.due.pop() {
                match self.sources[source].next() {
                    Some(Ok(Entry { key, sequence, value })) => {
                        self.heads.push((Reverse(key), sequence, source, value));
                    }
                    Some(Err(error)) => {
                        *self = Self::new(Vec::new());
                        return Some(Err(error));
                    }
                    None => {}
                }
            }
            let (Reverse(key), _, source, value) = self.heads.pop()?;
            self.due.push(source);
            if self.last_key.as_ref() != Some(&key) {
                self.last_key.get_or_insert_default().clone_from(&key);
                if let Some(value) = value {
                    return Some(Ok((key, value)));
                }
            }
        }
    }
}
