//! Predicts how stale a quorum store would be: Probabilistically Bounded Staleness (Bailis et al.).
//!
//! Times are milliseconds throughout. Shared with the `disco` command; not a stable API.

mod answer;
mod delay;
mod estimate;
mod histogram;
mod json;
mod latency;
mod measured;
mod page;
mod plot;
mod quorum;
mod summary;
mod wars;
mod written;

pub use answer::{Answer, Simulated};
pub use estimate::Estimate;
pub use latency::Latency;
pub use quorum::Quorum;

use crate::limits::{DEFAULT_DRAWS, DEFAULT_TRIALS, DELAY_MS, DRAWS, REPLICAS, SWEPT_REPLICAS, TRIALS};

/// An impossible setting, or a latency model that cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Refusal(String);

/// What to predict, apart from R and W.
#[derive(Clone)]
pub struct Question {
    /// Replicas of each key.
    pub n: u32,
    /// A read may return any of this many latest versions.
    pub k: u32,
    /// A read begins this long after the commit.
    pub t_ms: f64,
    /// Writes to a key, by anyone, between two reads of it by one client.
    pub writes_per_read: f64,
    /// The chance that t-visibility, and the goal of a sweep, are to reach.
    pub probability: f64,
    /// Without one nothing is simulated, and a write never spreads past its quorum.
    pub latency: Option<Latency>,
    /// Simulated pairs of a write and a read. The default is a million, and fewer for a large N.
    pub trials: Option<u64>,
    /// The same seed gives the same answer on any number of threads.
    pub seed: u64,
}

/// The answer for one R and W, or for all of them. It displays as a summary.
pub struct Prediction {
    question: Question,
    answers: Vec<Answer>,
    chosen: usize,
    /// In a sweep, the least W that may be chosen.
    min_w: Option<u32>,
}

impl Question {
    /// The defaults for `n` replicas.
    pub fn new(n: u32) -> Self {
        let (latency, trials) = (None, None);
        Self { n, k: 1, t_ms: 0.0, writes_per_read: 1.0, probability: 0.999, latency, trials, seed: 0 }
    }

    /// Answers for reads that wait for `r` replicas and writes that wait for `w`.
    pub fn predict(self, r: u32, w: u32) -> Result<Prediction, Refusal> {
        self.validate(&[("R", r), ("W", w)])?;
        let answers = self.answer(&[Quorum { n: self.n, r, w }]);
        Ok(Prediction { question: self, answers, chosen: 0, min_w: None })
    }

    /// Answers for every R and W, and chooses the fastest that meets the goal with a W of at least `min_w`.
    pub fn sweep(self, min_w: u32) -> Result<Prediction, Refusal> {
        let n = self.n;
        require(n <= SWEPT_REPLICAS, || format!("a sweep takes an N of at most {SWEPT_REPLICAS}, not {n}"))?;
        self.validate(&[("the least W", min_w)])?;
        let quorums: Vec<_> = (1..=n).flat_map(|r| (1..=n).map(move |w| Quorum { n, r, w })).collect();
        let answers = self.answer(&quorums);
        // R = W = N comes last, and meets every goal.
        let chosen = (0..answers.len())
            .filter(|&at| answers[at].meets(self.probability, min_w))
            .min_by(|&a, &b| answers[a].cost().total_cmp(&answers[b].cost()))
            .unwrap_or(answers.len() - 1);
        Ok(Prediction { question: self, answers, chosen, min_w: Some(min_w) })
    }

    fn trials(&self) -> u64 {
        self.trials.unwrap_or(DEFAULT_TRIALS.min(DEFAULT_DRAWS / u64::from(self.n)))
    }

    fn answer(&self, quorums: &[Quorum]) -> Vec<Answer> {
        let tally = self.latency.as_ref().map(|latency| wars::simulate(self, latency, quorums));
        let simulated = |at| tally.as_ref().map(|tally| Simulated::new(self, quorums[at], tally, at));
        (0..quorums.len()).map(|at| Answer::new(self, quorums[at], simulated(at))).collect()
    }

    fn validate(&self, sizes: &[(&str, u32)]) -> Result<(), Refusal> {
        let Self { n, k, t_ms, writes_per_read, probability, .. } = *self;
        require((1..=REPLICAS).contains(&n), || format!("N must be from 1 to {REPLICAS}, not {n}"))?;
        for (name, size) in sizes {
            require((1..=n).contains(size), || format!("{name} must be from 1 to N = {n}, not {size}"))?;
        }
        require(k >= 1, || "k must be at least 1, which means the latest version".into())?;
        require((0.0..=DELAY_MS).contains(&t_ms), || "t must be from 0 to one day".into())?;
        require(writes_per_read > 0.0 && writes_per_read.is_finite(), || {
            format!("the writes per read must be a number above 0, not {writes_per_read}")
        })?;
        require(probability > 0.0 && probability < 1.0, || {
            format!("the probability must be above 0 and below 1, such as 0.999, not {probability}")
        })?;
        let (trials, most) = (self.trials(), TRIALS.min(DRAWS / u64::from(n)));
        require((1..=most).contains(&trials), || {
            format!("the trials must be from 1 to {most} when N = {n}, not {trials}")
        })
    }
}

impl Prediction {
    /// The answer for the R and W that were asked about, or that the sweep chose.
    pub fn answer(&self) -> &Answer {
        &self.answers[self.chosen]
    }

    /// What may make the figures say less than they seem to.
    pub fn warnings(&self) -> Vec<String> {
        let Question { t_ms, probability, ref latency, .. } = self.question;
        let (trials, enough) = (self.question.trials(), (100.0 / (1.0 - probability)).round());
        let partial = self.answers.iter().any(|answer| !answer.quorum.is_strict());
        match latency {
            None if t_ms > 0.0 => {
                vec![
                    "with no latency model a write never spreads past its quorum, so t changes nothing"
                        .into(),
                ]
            }
            Some(_) if partial && (trials as f64) < enough => {
                vec![format!(
                    "{trials} trials are few for a probability of {probability}; run {enough} or more"
                )]
            }
            _ => Vec::new(),
        }
    }
}

fn require(holds: bool, otherwise: impl FnOnce() -> String) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal(otherwise())) }
}
