//! One client of etcd's API, for the experiments that point it at DISCO and at etcd alike.

mod client;
mod members;
mod watches;

pub use self::client::{EtcdClient, key, prefixed, put_op, random_value};
pub use self::members::{Members, in_turns};
pub use self::watches::Watches;
