//! Internal to DISCO, with no stable API: the mount, commit log, engines and checkpoints.
