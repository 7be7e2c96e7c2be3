//! Internal to DISCO, with no stable API: cluster records, leases and election.

pub mod backend;
