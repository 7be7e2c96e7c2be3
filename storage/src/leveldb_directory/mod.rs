//! Reads and writes the LevelDB directories of other programs.
//!
//! It does not use `rusty-leveldb`, which writes to whatever it opens and passes over damage in silence.

mod error;
mod logs;
mod reader;
mod writer;

pub use error::Error;
pub use reader::Reader;
pub use writer::Writer;
