//! The violations that have names of their own.

use serde::Serialize;

use crate::history::KeyId;

/// A violation that a few records show with no search. `R` stands for a record.
pub struct Breach<R> {
    pub kind: Kind,
    pub detail: String,
    pub key: KeyId,
    pub records: Vec<R>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    ExpiredEarly,
    CameBack,
    MissedEvent,
    RepeatedEvent,
    ReorderedEvent,
    InventedEvent,
    SplitBatch,
    WrongSnapshot,
    OvertakenEvent,
    TwoHolders,
    StaleFence,
    #[serde(rename = "G0")]
    G0,
    #[serde(rename = "G1a")]
    G1a,
    #[serde(rename = "G1b")]
    G1b,
    #[serde(rename = "G1c")]
    G1c,
    #[serde(rename = "G-single")]
    GSingle,
    #[serde(rename = "G2")]
    G2,
    RealTime,
    IncompatibleOrder,
    WrongAnswer,
    RepeatedRevision,
    UnexplainedRevision,
    AppliedTwice,
    TermFell,
    WrongCompaction,
}

impl Kind {
    pub fn words(self) -> &'static str {
        match self {
            Self::ExpiredEarly => "expired early",
            Self::CameBack => "came back",
            Self::MissedEvent => "missed event",
            Self::RepeatedEvent => "repeated event",
            Self::ReorderedEvent => "reordered event",
            Self::InventedEvent => "invented event",
            Self::SplitBatch => "split batch",
            Self::WrongSnapshot => "wrong snapshot",
            Self::OvertakenEvent => "overtaken event",
            Self::TwoHolders => "two holders",
            Self::StaleFence => "stale fence",
            Self::G0 => "G0",
            Self::G1a => "G1a",
            Self::G1b => "G1b",
            Self::G1c => "G1c",
            Self::GSingle => "G-single",
            Self::G2 => "G2",
            Self::RealTime => "breach of real time",
            Self::IncompatibleOrder => "incompatible order",
            Self::WrongAnswer => "wrong answer",
            Self::RepeatedRevision => "repeated revision",
            Self::UnexplainedRevision => "unexplained revision",
            Self::AppliedTwice => "applied twice",
            Self::TermFell => "the term fell",
            Self::WrongCompaction => "wrong compaction",
        }
    }
}
