//! Calls to namespaces in mode etcd: at their owner, and on behalf of the etcd port.

mod call;
mod poll;
mod shared_polls;
mod store;

pub use self::call::Scanned;
pub use self::shared_polls::SharedPolls;
pub use self::store::answer_memory;
