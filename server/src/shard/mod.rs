//! The life of a shard on its owner: taken over, served, kept up, and released.

mod arrivals;
mod pins;
mod problems;
mod publish;
mod serving;
mod takeover;
mod turns;
mod upkeep;

pub use arrivals::accept_shards;
use disco_proto::v1::{Failure, Reason};
pub use problems::Problems;
pub use serving::{Chore, NO_LEASE, Refusal, Shard, acknowledge};
pub use turns::Turns;

/// After this many failures in a row that keep a shard from being served, another server should have a try.
const MAX_OWN_FAILURES: u32 = 6;

/// What a caller is told of a storage error. The attempt that met it had no effect.
pub fn failure_of(error: &disco_storage::Error) -> Failure {
    match error {
        disco_storage::Error::Damaged { .. } | disco_storage::Error::Refused(_) => {
            Failure::new(Reason::Damaged, error.to_string())
        }
        _ => Failure::unavailable(error.to_string()),
    }
}
