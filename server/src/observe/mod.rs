//! What a server shows of itself: metrics, readiness and the status page.

mod calls;
mod exposition;
mod http;
mod metrics;
mod moves;
mod page;
mod readiness;

pub use calls::{CallMeter, StreamMeter};
pub use exposition::Exposition;
pub use http::{Http, serve_metrics};
pub use metrics::{Arrival, Metrics};
pub use moves::Moves;
