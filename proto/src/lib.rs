//! The `disco.v1` protocol: messages, services, the key-to-token function and limits.
//!
//! The protocol on the wire is stable. This crate's Rust items are internal to DISCO and are not: generated
//! structs gain fields. Programs should use `disco-client`, or generate code from `disco/v1/*.proto`.

mod address;
pub mod clock;
pub mod delete_range;
mod failure;
pub mod ids;
pub mod limits;
mod load;
mod operation;
mod request_ids;
mod routing;
pub mod secret;
mod span;
pub mod text;
pub mod timing;
pub mod validate;
pub mod watch;

pub use address::host_and_port;
pub use request_ids::{RequestIds, UnfinishedWrite};
pub use routing::{LANES, first_token, lane, token};
pub use span::{Span, after, after_prefix};

/// The public protocol.
pub mod v1 {
    tonic::include_proto!("disco.v1");
}

/// What servers say to each other.
pub mod internal {
    tonic::include_proto!("disco.internal");
}

/// Both protocols, as an encoded `google.protobuf.FileDescriptorSet`.
pub const DESCRIPTOR_SET: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// The namespace that `init` makes, and that an empty name stands for.
pub const DEFAULT_NAMESPACE: &str = "default";
