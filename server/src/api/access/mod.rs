//! Who may do what: certificates, tokens and the cluster key. `docs/run/security.md` is the manual.
//!
//! 1. An RPC runs only if [`Rule::of`] names it and its caller meets the rule.
//! 2. The server that a client reaches checks the client's rights. Only then does it forward, as a member.
//! 3. Rights are looked up anew for each message, so none outlives a reload.
//! 4. No error or log line quotes a file of secrets.
//! 5. Only the cluster key makes a caller a member. A certificate never does.

mod caller;
mod certificates;
mod client_certificate;
mod common_name;
mod credentials;
mod options;
mod policy;
mod reload;
mod rights;
mod rules;

pub use caller::Caller;
pub use certificates::Tls;
pub use client_certificate::ClientCertificate;
pub use credentials::Credentials;
pub use options::{DEFAULT_MAX_CALLS, DEFAULT_MAX_CONNECTIONS, SecurityOptions};
pub use rights::Right;
pub use rules::Rule;
