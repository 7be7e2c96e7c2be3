//! Records calls in the trace format of `docs/check/traces.md`.

mod calls;
mod file;
mod record;
mod recorder;
mod watch;
mod writer;

pub use self::file::Trace;
pub(crate) use self::recorder::RangeRecording;
pub use self::recorder::Recorder;
pub(crate) use self::watch::WatchRecording;
