//! Internal to DISCO, with no stable API: the cluster's records, leases, and the stores that hold them.

pub mod backend;
mod clock;
mod lease;
mod membership;
pub mod records;
mod view;
mod watched;

pub use clock::{BootClock, Clock};
pub use lease::{Lease, Leased};
pub use membership::{Membership, evict_dead};
pub use view::{Follower, Sighting, View};
pub use watched::Watched;
