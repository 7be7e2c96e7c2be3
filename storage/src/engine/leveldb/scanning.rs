//! Scans a table block by block. `rusty-leveldb`'s iterator cannot start from an end, and hides the deletes it passes.

use std::iter;
use std::sync::Arc;

use bytes::Bytes;
use lsm_tree::Slice;

use super::table_file::TableFile;
use crate::engine::scan::{BlockVisitor, Direction, Scan, SortedTable, Step, TableSteps};
use crate::leveldb_format::block::Block;
use crate::leveldb_format::manifest::TaggedKey;
use crate::leveldb_format::table::Handle;
use crate::leveldb_format::{Problem, untagged};
use crate::{Error, Result};

#[derive(Clone)]
pub struct ScannedTable {
    pub file: Arc<TableFile>,
    pub has_block_per_key: bool,
    pub least: Slice,
    pub greatest: Slice,
}

impl SortedTable for ScannedTable {
    fn key_range(&self) -> (&Slice, &Slice) {
        (&self.least, &self.greatest)
    }

    fn size(&self) -> u64 {
        self.file.size
    }

    fn has_block_per_key(&self) -> bool {
        self.has_block_per_key
    }

    fn visit_blocks(&self, scan: &Scan, visit: &mut BlockVisitor<'_>) -> Result<()> {
        let failure = |problem| Error::local(&self.file.path, problem);
        for block in self.file.index().and_then(|index| blocks(index, scan.clone())).map_err(failure)? {
            let (separator, handle) = block.map_err(failure)?;
            if visit(untagged(&separator), handle.size).is_break() {
                break;
            }
        }
        Ok(())
    }

    fn steps(&self, scan: Scan) -> Result<TableSteps<'_>> {
        let failure = |problem| Error::local(&self.file.path, problem);
        let mut blocks = self.file.index().and_then(|index| blocks(index, scan.clone())).map_err(failure)?;
        let mut open = None;
        let mut next = move || loop {
            while let Some((tagged, value)) = open.as_mut().and_then(Iterator::next).transpose()? {
                let (tagged, value): (Vec<u8>, Bytes) = (tagged, value);
                let TaggedKey { key, is_put, .. } = TaggedKey::decode(&tagged)?;
                if scan.contains(&key) {
                    return Ok(Some(Step::written(key.into(), is_put.then(|| value[..].into()))));
                }
            }
            let Some((_, handle)) = blocks.next().transpose()? else { return Ok(None) };
            open = Some(pairs(self.file.decoded(handle)?, &scan)?);
        };
        Ok(Box::new(iter::from_fn(move || next().map_err(failure).transpose())))
    }
}

/// The blocks that may hold keys of the scan. An index gives each a separator: a key that is at or after the
/// block's own, and before those of the next.
fn blocks(
    index: Block,
    scan: Scan,
) -> Result<impl Iterator<Item = Result<(Vec<u8>, Handle), Problem>>, Problem> {
    let (mut entries, mut has_ended) = (pairs(index, &scan)?.peekable(), false);
    let mut next = move || loop {
        let Some((separator, handle)) = entries.next_if(|_| !has_ended).transpose()? else { return Ok(None) };
        let is_before_start = *untagged(&separator) < *scan.start;
        let is_after_end = match scan.direction {
            Direction::Forward => {
                has_ended = !scan.is_before_end(untagged(&separator));
                false
            }
            Direction::Reverse => {
                has_ended = is_before_start;
                matches!(entries.peek(), Some(Ok((below, _))) if !scan.is_before_end(untagged(below)))
            }
        };
        if !is_before_start && !is_after_end {
            return Handle::decode(&mut &handle[..]).map(|handle| Some((separator, handle)));
        }
    };
    Ok(iter::from_fn(move || next().transpose()))
}

/// A block's pairs in the scan's direction, from a little before where the scan begins.
fn pairs(
    mut block: Block,
    scan: &Scan,
) -> Result<impl Iterator<Item = Result<(Vec<u8>, Bytes), Problem>> + use<>, Problem> {
    let (direction, count) = (scan.direction, block.restarts());
    let restarts = match direction {
        Direction::Forward => {
            block.restarts_before(|key| *untagged(key) < *scan.start)?.saturating_sub(1)..count
        }
        Direction::Reverse => {
            0..count.min(block.restarts_before(|key| scan.is_before_end(untagged(key)))? + 1)
        }
    };
    Ok(direction.walk(restarts).flat_map(move |restart| {
        let (pairs, problem) = block.pairs_at(restart).map_or_else(|it| (vec![], Some(it)), |it| (it, None));
        direction.walk(pairs.into_iter()).map(Ok).chain(problem.map(Err))
    }))
}
