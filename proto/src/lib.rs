//! The disco.v1 protocol: messages, services, the key-to-token function and limits.
