//! A prediction as JSON.

use serde_json::{Map, Value, json};

use super::answer::PERCENTILES;
use super::{Answer, Estimate, Prediction};

impl Prediction {
    /// One object. In a sweep its figures are those of the chosen R and W, and `sweep` lists all.
    pub fn to_json(&self) -> String {
        let question = &self.question;
        let mut object = figures(self.answer());
        object["n"] = json!(question.n);
        object["k"] = json!(question.k);
        object["t_ms"] = json!(question.t_ms);
        object["writes_per_read"] = json!(question.writes_per_read);
        object["probability"] = json!(question.probability);
        object["warnings"] = json!(self.warnings());
        if let Some(latency) = &question.latency {
            object["latency"] = json!(latency.name);
            object["trials"] = json!(question.trials());
            object["seed"] = json!(question.seed);
        }
        if let Some(min_w) = self.min_w {
            let row = |answer| {
                let mut row = figures(answer);
                row["meets_goal"] = json!(answer.meets(question.probability, min_w));
                row
            };
            object["min_w"] = json!(min_w);
            object["sweep"] = self.answers.iter().map(row).collect();
        }
        format!("{object:#}")
    }
}

fn figures(answer: &Answer) -> Value {
    let mut object = estimates(answer, |estimate| json!(estimate.value));
    object["r"] = json!(answer.quorum.r);
    object["w"] = json!(answer.quorum.w);
    object["strict"] = json!(answer.quorum.is_strict());
    object["quorum_miss"] = json!(answer.quorum_miss);
    object["within_k_versions"] = json!(answer.within_k_versions);
    object["monotonic_reads"] = json!(answer.monotonic_reads);
    object["strict_monotonic_reads"] = json!(answer.strict_monotonic_reads);
    if let Some(simulated) = &answer.simulated {
        object["consistent_at_t_bound"] = json!(simulated.consistent_at_t_bound);
        object["intervals"] = estimates(answer, |estimate| json!([estimate.low, estimate.high]));
    }
    object
}

/// Every figure that has an interval.
fn estimates(answer: &Answer, show: fn(Estimate) -> Value) -> Value {
    let mut object = json!({ "within_k_versions_at_t": show(answer.within_k_versions_at_t) });
    if let Some(simulated) = &answer.simulated {
        let percentiles = |times: [Estimate; 4]| -> Map<_, _> {
            PERCENTILES.iter().zip(times).map(|((name, _), time)| (name.to_string(), show(time))).collect()
        };
        object["consistent_at_commit"] = show(simulated.consistent_at_commit);
        object["consistent_at_t"] = show(simulated.consistent_at_t);
        object["t_visibility_ms"] = show(simulated.t_visibility_ms);
        object["read_latency_ms"] = percentiles(simulated.read_latency_ms).into();
        object["write_latency_ms"] = percentiles(simulated.write_latency_ms).into();
    }
    object
}
