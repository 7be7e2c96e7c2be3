//! Whole-cluster tests, on real `disco` processes. They are one binary, so that they can take turns.

#[macro_use]
mod harness;
