//! Whole-cluster tests, on real `disco` processes. They are one binary, so that they can take turns.

#[macro_use]
mod harness;

mod chaos;
mod command_line;
mod dev;
mod disk_use;
mod durability;
mod fault_layer;
mod files;
mod keys;
mod membership;
mod misconfiguration;
mod ranges;
mod recording;
mod routing;
mod sample;
mod sealed;
mod serve;
mod stalled_takeover;
mod tree;
mod unary;
