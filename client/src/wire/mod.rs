//! Connections to one server. Shared with DISCO's server, which forwards over them; not a stable API.

mod channel;
mod dialer;
mod executor;
mod link;
mod slots;
mod tls;

pub use channel::describe;
pub(crate) use channel::refusal;
pub use dialer::{Channel, Dialer, Io};
pub use executor::Executor;
pub use link::{Link, Pending, RouteObserver};
pub use slots::LinkError;
pub use tls::{TLS_READ_BYTES, Trust, authorities, certificates, crypto_provider, private_key};
