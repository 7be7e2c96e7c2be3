//! The words for faults. [`Cluster`](crate::cluster::Cluster) has the methods that inject them.
//!
//! | Fault | The plan is | Methods |
//! | --- | --- | --- |
//! | A crash, freeze or loss of power at a [`Point`] | `faulty` | `inject` or `start_injected`, then `wait_for_trap` |
//! | A [`DiskFault`], or too few descriptors | `faulty` | `inject` or `start_injected` |
//! | A loss of power now | `faulty` | `power_off` |
//! | A flipped bit | any | `flip_local_bit` |
//! | A partition | `proxied` | `partition`, `heal_network` |
//! | A [`Fault`](crate::s3::Fault) of S3 | on a bucket | `bucket_link`, then `inject` |
//! | A jumping wall clock | `fake_wall_clock` | `jump_wall_clock` |

pub use disco_faults::{Action, Command, Delays, DiskFault, DiskUsage, Point, Usage};

pub use crate::cluster::network::Party;
pub use crate::cluster::wall_clock::libfaketime;
pub use crate::proxy::Fault as NetworkFault;
