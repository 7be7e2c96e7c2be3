//! Checks histories of key-value stores for linearizability and measures their staleness.
