//! Checks traces as they grow, in bounded memory. Shared with the `disco` command; not a stable API.
//!
//! 1. A *horizon* is a time before which every call that began has been read. What ended before it is judged, with
//!    the writes that began before it. No later record can mend a violation there.
//! 2. Each key has a *certificate*: the state after some linearization of its committed past. New operations that
//!    can go on from that state are linearizable, however much has been forgotten.
//! 3. Each key also has *evidence*: recent operations, less only what could not excuse a read. Alarms come from it
//!    alone, since a certificate may have made an unlucky choice.
//! 4. What neither settles is counted by its cause, and makes the verdict undecided.

mod certificate;
mod files;
mod follower;
mod horizons;
mod key;
mod keys;
mod outcome;
mod recent;
mod settings;
mod source;
mod state;
mod tail;
mod unconfirmed;
mod view;
mod watchers;
mod witness;

pub use follower::{Follower, Polled};
pub use outcome::{Event, Summary};
pub use settings::Settings;
