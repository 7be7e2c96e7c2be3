//! The caller's side of deleting a range. A client runs it, and so does a server for a caller of plain gRPC.
//!
//! It first learns each shard's version, and then has each owner delete, piece by piece, the keys that are no newer.

use futures::{StreamExt, TryStreamExt, stream};

use crate::Span;
use crate::v1::call::Operation;
use crate::v1::reply::Outcome;
use crate::v1::{DeletePiece, Failure};

const SHARDS_AT_ONCE: usize = 16;

pub enum Stopped<E> {
    /// Nothing was deleted.
    Before(E),
    /// Some keys may be gone, and a piece may still be on its way.
    Midway(E),
}

/// Returns how many keys it deleted. `tokens` name the shards, and `call` tries an operation until it has a result.
pub async fn run<E, F>(
    tokens: Vec<u64>,
    span: &Span,
    call: impl Fn(Operation) -> F,
) -> Result<u64, Stopped<E>>
where
    F: Future<Output = Result<Outcome, E>>,
    E: Unexpected,
{
    let call = &call;
    let first_piece = |token| async move {
        let Outcome::ShardVersion(up_to) = call(Operation::ShardVersion(token)).await? else {
            return Err(E::unexpected());
        };
        let (start, end) = (span.start.clone(), span.end.clone().unwrap_or_default());
        Ok(DeletePiece { request_id: None, token, start, end, up_to })
    };
    let pieces: Vec<_> = stream::iter(tokens)
        .map(first_piece)
        .buffered(SHARDS_AT_ONCE)
        .try_collect()
        .await
        .map_err(Stopped::Before)?;
    let empty_shard = |mut piece: DeletePiece| async move {
        let mut deleted = 0;
        while !span.is_empty() {
            let Outcome::PieceDeleted(reply) = call(Operation::DeletePiece(Box::new(piece.clone()))).await?
            else {
                return Err(E::unexpected());
            };
            deleted += reply.deleted;
            if reply.done {
                break;
            }
            piece.start = piece.start.max(reply.next);
        }
        Ok(deleted)
    };
    let counts = stream::iter(pieces).map(empty_shard).buffer_unordered(SHARDS_AT_ONCE);
    counts.try_fold(0, |sum, count| async move { Ok(sum + count) }).await.map_err(Stopped::Midway)
}

/// An error for a reply of the wrong kind.
pub trait Unexpected {
    fn unexpected() -> Self;
}

impl Unexpected for Failure {
    fn unexpected() -> Self {
        Self::unknown("the shard's owner gave an answer of the wrong kind")
    }
}
