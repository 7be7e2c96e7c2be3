//! How much background work one server does at once.

use std::sync::Arc;
use std::time::Duration;

use disco_coordinator::View;
use disco_proto::ids::{Epoch, ShardId};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::incarnation::Incarnation;

/// A move that takes longer, or fails, does not hold up the next.
const LONGEST_MOVE_TURN: Duration = Duration::from_millis(250);
/// One more move may run for each so many shards, so that a drain takes about as long however many there are.
const SHARDS_A_MOVE: u32 = 64;

pub struct Turns {
    pub(super) flushes: Semaphore,
    pub(super) compactions: Semaphore,
    pub(super) releases: Semaphore,
    /// Few, since shards that move together wait for each other's syncs, and all are paused meanwhile.
    moves: Arc<Semaphore>,
}

impl Turns {
    pub fn new(shards: u32) -> Self {
        Self {
            flushes: Semaphore::new(4),
            compactions: Semaphore::new(1),
            releases: Semaphore::new(4),
            moves: Arc::new(Semaphore::new(shards.div_ceil(SHARDS_A_MOVE) as usize)),
        }
    }
}

/// Waits for a shard's turn to move, which ends by itself once an owner after `epoch` has published its takeover.
pub(super) async fn to_move(incarnation: &Arc<Incarnation>, id: ShardId, epoch: Epoch) {
    let turn = incarnation.turns.moves.clone().acquire_owned().await;
    incarnation.spawn(|incarnation| async move {
        let is_taken_over = |view: &View| view.shard(id).epoch > epoch && view.shard(id).log.is_some();
        let _ = timeout(LONGEST_MOVE_TURN, incarnation.node.view.wait_for(is_taken_over)).await;
        drop(turn);
    });
}
