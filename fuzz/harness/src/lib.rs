//! What each fuzz target does with its input. `docs/fuzzing.md` tells how to run them.
//!
//! Each `decode` panics on a fault, and returns whether the input was accepted.

pub mod checkpoint;
pub mod history;
pub mod journal;
pub mod records;
pub mod segment;

#[cfg(test)]
mod tests;
