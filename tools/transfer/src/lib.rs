//! Internal to DISCO, with no stable API: records from files, pipes, backups and other stores into a namespace, and back out.

mod error;
mod export;
mod import;
mod input;
pub mod json_lines;
mod lifetime;
mod limits;
mod remote;
mod restore;

pub use disco_text::Encoding;
pub use error::Error;
pub use export::Export;
pub use import::{Import, Stopped, Summary};
pub use input::{Column, Format, Options, Separator, Shape};
pub use remote::{Copied, LeftOut, Login, Remote, Store, Url};
pub use restore::Restore;
