//! Prometheus's text format, version 0.0.4, which every scraper and `promtool` reads.

use std::fmt::Display;

use disco_storage::Histogram;

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Labels are written as given, so they must never hold a user's text.
#[derive(Default)]
pub struct Exposition {
    text: String,
    /// The metric that samples are added to.
    name: &'static str,
}

impl Exposition {
    fn begin(&mut self, kind: &str, name: &'static str, help: &str) -> &mut Self {
        self.text += &format!("# HELP {name} {help}\n# TYPE {name} {kind}\n");
        self.name = name;
        self
    }

    pub fn counter(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin("counter", name, help)
    }

    pub fn gauge(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin("gauge", name, help)
    }

    pub fn histogram(&mut self, name: &'static str, help: &str) -> &mut Self {
        self.begin("histogram", name, help)
    }

    pub fn value(&mut self, value: impl Display) {
        self.line("", "", value);
    }

    pub fn sample(&mut self, labels: &str, value: impl Display) {
        self.line("", labels, value);
    }

    pub fn buckets(&mut self, labels: &str, histogram: &Histogram) {
        let (comma, mut total) = (if labels.is_empty() { "" } else { "," }, 0);
        for (bound, count) in histogram.cumulative() {
            let bound = bound.map_or("+Inf".to_owned(), |bound| bound.as_secs_f64().to_string());
            self.line("_bucket", &format!("{labels}{comma}le=\"{bound}\""), count);
            total = count;
        }
        self.line("_sum", labels, histogram.sum().as_secs_f64());
        self.line("_count", labels, total);
    }

    fn line(&mut self, suffix: &str, labels: &str, value: impl Display) {
        let labels = if labels.is_empty() { String::new() } else { format!("{{{labels}}}") };
        self.text += &format!("{}{suffix}{labels} {value}\n", self.name);
    }

    pub fn finish(self) -> String {
        self.text
    }
}
