//! Whole-cluster tests, on real `disco` processes. They are one binary, so that they can take turns.

#[macro_use]
mod harness;

mod dev;
mod disk_use;
mod durability;
mod fault_layer;
mod files;
mod membership;
mod misconfiguration;
mod sealed;
mod serve;
