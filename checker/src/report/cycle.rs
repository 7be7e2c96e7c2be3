//! The cycle of a witness. Its operations are called T1, T2 and so on, in its order.

use disco_text::quote::quote;
use serde::Serialize;

use super::Entry;
use super::describe::KeyName;
use crate::history::{History, KeyId};

/// Why one operation must come before another. In the order in which they make a cycle less grave.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub enum Dependency {
    #[serde(rename = "ww")]
    WriteWrite,
    #[serde(rename = "wr")]
    WriteRead,
    #[serde(rename = "rw")]
    ReadWrite,
    #[serde(rename = "real_time")]
    RealTime,
}

/// An edge between two operations, by their numbers.
pub struct Link {
    pub from: u32,
    pub to: u32,
    pub dependency: Dependency,
    pub key: Option<KeyId>,
}

/// The same, by their places in the witness.
#[derive(Debug, Serialize)]
pub struct Arrow {
    pub from: usize,
    pub to: usize,
    pub dependency: Dependency,
    #[serde(flatten)]
    key: Option<KeyName>,
    /// As in `T1 → T2`.
    #[serde(skip)]
    pub ends: String,
    #[serde(skip)]
    pub meaning: String,
}

impl Dependency {
    pub fn name(self) -> &'static str {
        match self {
            Self::WriteWrite => "ww",
            Self::WriteRead => "wr",
            Self::ReadWrite => "rw",
            Self::RealTime => "real time",
        }
    }
}

/// Labels the entries that are on the cycle, all of which are in the `witness`.
pub fn arrows(history: &History, links: &[Link], witness: &mut [Entry]) -> Vec<Arrow> {
    let places: hashbrown::HashMap<_, _> =
        witness.iter().enumerate().map(|(at, entry)| (entry.number, at)).collect();
    for (number, link) in (1..).zip(links) {
        witness[places[&link.from]].label.get_or_insert_with(|| format!("T{number}"));
    }
    let arrow = |link: &Link| {
        let (from, to) = (places[&link.from], places[&link.to]);
        let [a, b] = [from, to].map(|at| witness[at].label.as_deref().unwrap_or_default());
        let key = link.key.map(|key| quote(history.key(key).1)).unwrap_or_default();
        let meaning = match link.dependency {
            Dependency::WriteWrite => format!("{b} wrote {key} after {a} did"),
            Dependency::WriteRead => format!("{b} saw {a}'s write of {key}"),
            Dependency::ReadWrite => format!("{a} did not see {b}'s write of {key}"),
            Dependency::RealTime => format!("{a} ended before {b} began"),
        };
        let key = link.key.map(|key| KeyName::new(history, key));
        Arrow { from, to, dependency: link.dependency, key, ends: format!("{a} → {b}"), meaning }
    };
    links.iter().map(arrow).collect()
}
