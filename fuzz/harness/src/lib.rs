//! What each fuzz target does with its input. `docs/internals/testing.md` tells how to run them.
//!
//! Each `decode` panics on a fault, and returns whether the input was accepted.

pub mod checkpoint;
pub mod cursor;
pub mod group;
pub mod history;
pub mod import;
pub mod journal;
pub mod latencies;
pub mod leveldb;
pub mod records;
pub mod segment;
mod text;
pub mod value;

#[cfg(test)]
mod tests;
