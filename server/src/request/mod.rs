//! The path of a get or a write, from its arrival at any server to its answer.

mod buffers;
mod dispatch;
mod gateway;
mod responder;

pub use buffers::{Buffered, WriteBuffers};
pub use dispatch::{Call, Detour, PATIENCE, answer_when_leased, waiting_bytes};
pub use responder::{Outbox, Responder};
