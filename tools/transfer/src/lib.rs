//! Internal to DISCO, with no stable API: records from files and pipes into a namespace, and back out.

mod error;
mod export;
mod import;
mod input;
pub mod json_lines;
mod lifetime;
mod limits;

pub use disco_text::Encoding;
pub use error::Error;
pub use export::Export;
pub use import::{Import, Stopped, Summary};
pub use input::{Column, Format, Options, Separator, Shape};
