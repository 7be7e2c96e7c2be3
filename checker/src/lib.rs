//! Checks histories of key-value stores for linearizability and measures their staleness.
//!
//! Read a [`History`] from JSON Lines traces or Jepsen's files, give it to a [`Checker`], and get a [`Report`].
//! A violation is certain and comes with a witness, and a check that meets a limit is [undecided](Verdict::Undecided).
//!
//! ```
//! use disco_checker::{Checker, History, Verdict};
//!
//! let trace = r#"{"client":"a","op":"put","key":"k","value":"old","start":0,"end":10}
//!                {"client":"a","op":"put","key":"k","value":"new","start":20,"end":30}
//!                {"client":"b","op":"get","key":"k","value":"new","start":25,"end":35}
//!                {"client":"b","op":"get","key":"k","value":"old","start":70,"end":80}"#;
//! let mut history = History::new();
//! history.read("trace.jsonl", trace.as_bytes())?;
//!
//! let report = Checker::new().check(&history);
//! assert_eq!(report.verdict(), Verdict::Violation);
//! assert_eq!(report.witness().map(|(_file, line)| line).collect::<Vec<_>>(), [1, 2, 4]);
//! assert_eq!(report.gamma_nanos(), Some(15));
//! println!("{report}");
//! # Ok::<(), disco_checker::InputError>(())
//! ```
//!
//! To check something other than a key-value store, write a [`Model`].

#![warn(missing_docs)]

mod budget;
mod check;
#[doc(hidden)]
pub mod etcd;
#[cfg(unix)]
#[doc(hidden)]
pub mod follow;
mod graph;
mod history;
mod input;
mod latest;
mod limits;
mod locks;
#[doc(hidden)]
pub mod predict;
mod report;
mod search;
mod watches;
mod zones;

pub use budget::Progress;
pub use check::{Call, Checker, Initial, Model, ModelReport};
pub use history::History;
pub use input::InputError;
pub use report::{Report, Verdict};
