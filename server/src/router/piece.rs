//! Finds the keys for one piece of a range's deletion.

use bytes::Bytes;
use disco_proto::Span;
use disco_proto::limits::MAX_BATCH_OPERATIONS;
use disco_proto::timing::BULK_ALLOWANCE;
use disco_proto::v1::DeletePiece;
use disco_storage::{Direction, Snapshot, keys};

use crate::shard::host::Piece;

/// A piece is closed once its keys are this large.
pub const PIECE_BYTES: usize = 128 << 10;
/// Or once this much has been read for it, so that it ends soon among large values, or keys that must stay.
const READ_BYTES: usize = 4 << 20;
const ROW_OVERHEAD_BYTES: usize = 64;

/// Blocks. `None` if the snapshot has expired.
pub fn scan(
    snapshot: &Snapshot,
    namespace_id: u32,
    asked: &DeletePiece,
) -> disco_storage::Result<Option<Piece>> {
    let Some(view) = snapshot.view() else { return Ok(None) };
    let _timer = snapshot.disk().time(BULK_ALLOWANCE);
    let span =
        Span { start: asked.start.clone(), end: Some(asked.end.clone()).filter(|end| !end.is_empty()) };
    let span = keys::stored_span(namespace_id, &span);
    let (mut piece, mut kept, mut read) = (Piece { keys: Vec::new(), next: None }, 0, 0);
    if span.is_empty() {
        return Ok(Some(piece));
    }
    let most_keys = snapshot.budget().scale(MAX_BATCH_OPERATIONS);
    for row in view.rows(&span.start, span.end.as_deref(), Direction::Forward) {
        let (key, record) = row?;
        // Copies, since a key may share its allocation with values.
        if piece.keys.len() == most_keys || kept >= PIECE_BYTES || read >= READ_BYTES {
            piece.next = Some(Bytes::copy_from_slice(&key[keys::NAMESPACE_BYTES..]));
            break;
        }
        read += key.len() + record.value.len() + ROW_OVERHEAD_BYTES;
        if record.version.0 <= asked.up_to {
            kept += key.len();
            piece.keys.push(Bytes::copy_from_slice(&key));
        }
    }
    Ok(Some(piece))
}
