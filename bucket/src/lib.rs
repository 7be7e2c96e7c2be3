//! Internal to DISCO, with no stable API: objects under one prefix of an S3 bucket.
//!
//! Every call repeats its requests until the store answers or its patience ends. The kind of an error says what happened:
//!
//! | Kind | Meaning |
//! | --- | --- |
//! | `NotFound` | The object is missing, and the bucket is not |
//! | `AlreadyExists` | An object with other bytes has that name |
//! | `TimedOut` | The store stayed silent, busy or broken. The request may have had its effect, or have it later |
//! | `StorageFull` | The store has no room, or the bucket's quota is used up |
//! | Any other | Trying again will not help: the bucket, the credentials or a setting is wrong |

mod failure;
mod http;
mod objects;
mod requests;
mod settings;
mod upload;
mod url;

pub use objects::{Bucket, DELETES_AT_ONCE};
pub use requests::{Counts, RequestKind};
pub use upload::{PART_BYTES, Upload};
pub use url::Url;
