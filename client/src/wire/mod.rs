//! Connections to one server. Shared with DISCO's server, which forwards over them; not a stable API.

mod channel;
mod dialer;
mod ledger;
mod link;
mod slots;
mod tls;

pub use channel::describe;
pub(crate) use channel::refusal;
pub use dialer::{Channel, Dialer, Io};
pub use ledger::{Ledger, Unfinished};
pub use link::{Link, LinkError, Pending, RouteObserver};
pub use tls::{TLS_READ_BYTES, Trust, certificates, crypto_provider, tidy_pem};
