//! Internal to DISCO, with no stable API: etcd's v3 API on a namespace.

pub mod messages;
