//! Connections to one server. Shared with DISCO's server, which forwards over them; not a stable API.

mod channel;
mod ledger;
mod link;
mod slots;

pub use channel::{describe, range_channel};
pub use ledger::{Ledger, Unfinished};
pub use link::{Link, LinkError, Pending, RouteObserver};
