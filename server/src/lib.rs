//! Internal to DISCO, with no stable API: request path, shard life cycle and master.
