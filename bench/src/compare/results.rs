//! An experiment's runs, and the page, plots and JSON that are made of them.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::fs;
use std::io;
use std::path::Path;
use std::time::SystemTime;

use serde::Serialize;
use serde_json::json;

use super::index::{Headline, headline_table};
use super::{Args, Result};
use crate::machine;
use crate::page::plot::{self, Plot};
use crate::page::{Spread, number, table};

pub type Figures = BTreeMap<String, f64>;

pub fn figures<const N: usize>(named: [(&str, f64); N]) -> Figures {
    named.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
}

/// `p50_UNIT`, `p99_UNIT` and `max_UNIT`.
pub fn percentiles(mut values: Vec<f64>, unit: &str) -> Figures {
    values.sort_by(f64::total_cmp);
    let at =
        |share: f64| values.get(((values.len() as f64 * share).ceil() as usize).saturating_sub(1)).copied();
    let named = [("p50", 0.5), ("p99", 0.99), ("max", 1.0)];
    named.into_iter().filter_map(|(name, share)| Some((format!("{name}_{unit}"), at(share)?))).collect()
}

/// A heading, a series and a figure.
pub type Column<'a> = (&'a str, &'a str, &'a str);

/// One figure of each series.
pub fn columns_of<'a>(series: &[&'a str], figure: &'a str) -> Vec<Column<'a>> {
    series.iter().map(|&series| (series, series, figure)).collect()
}

#[derive(Serialize)]
struct Run {
    case: String,
    series: String,
    #[serde(flatten)]
    figures: Figures,
}

#[derive(Clone, Copy)]
pub enum Goal {
    AtLeast(f64),
    AtMost(f64),
    None,
}

#[derive(Default)]
pub struct Results {
    name: &'static str,
    runs: Vec<Run>,
    headlines: Vec<Headline>,
    body: String,
    plots: Vec<String>,
}

impl Results {
    pub fn new(name: &'static str) -> Self {
        Self { name, ..Self::default() }
    }

    pub fn add(&mut self, case: impl ToString, series: &str, figures: Figures) {
        self.runs.push(Run { case: case.to_string(), series: series.to_owned(), figures });
    }

    fn runs_of(&self, case: &str, series: &str) -> impl Iterator<Item = &Run> {
        self.runs.iter().filter(move |run| run.case == case && run.series == series)
    }

    fn values(&self, case: &str, series: &str, figure: &str) -> Vec<f64> {
        self.runs_of(case, series).filter_map(|run| run.figures.get(figure).copied()).collect()
    }

    pub fn spread(&self, case: &str, series: &str, figure: &str) -> Spread {
        Spread::of(self.values(case, series, figure))
    }

    /// Each ratio is of two runs of the same round.
    pub fn ratio(&self, case: &str, series: &str, other: &str, figure: &str) -> Spread {
        let pairs = self.values(case, series, figure).into_iter().zip(self.values(case, other, figure));
        Spread::of(pairs.map(|(value, other)| value / other).collect())
    }

    pub fn median(&self, case: &str, series: &str, figure: &str) -> f64 {
        self.spread(case, series, figure).median
    }

    pub fn paragraph(&mut self, paragraph: &str) {
        let _ = write!(self.body, "{paragraph}\n\n");
    }

    /// A table with a row for each case.
    pub fn table(
        &mut self,
        header: &[&str],
        cases: &[impl ToString],
        cells: impl Fn(&Self, &str) -> Vec<String>,
    ) {
        let row = |case: String| [vec![case.clone()], cells(self, &case)].concat();
        let table = table(header, cases.iter().map(ToString::to_string).map(row));
        self.body += &table;
    }

    /// One figure, with a row for each case and a column for each series.
    pub fn grid(&mut self, corner: &str, cases: &[impl ToString], series: &[&str], figure: &str) {
        self.columns(corner, cases, &columns_of(series, figure));
    }

    /// How many times each of the `others` one series is, with a row for each case.
    pub fn ratio_grid(&mut self, cases: &[&str], series: &str, others: &[&str], figure: &str) {
        let corner = format!("Ratio of {series} to");
        self.table(&[&[corner.as_str()], others].concat(), cases, |results, case| {
            others.iter().map(|other| results.ratio(case, series, other, figure).to_string()).collect()
        });
    }

    pub fn columns(&mut self, corner: &str, cases: &[impl ToString], columns: &[Column]) {
        let header: Vec<_> = [corner].into_iter().chain(columns.iter().map(|column| column.0)).collect();
        self.table(&header, cases, |results, case| {
            let cell = |(_, series, figure): &Column| results.spread(case, series, figure).to_string();
            columns.iter().map(cell).collect()
        });
    }

    /// Plots what [`columns`](Self::columns) would tabulate.
    pub fn plot(&mut self, plot: Plot<'_>, cases: &[impl ToString], columns: &[Column]) -> Result<()> {
        let cases: Vec<_> = cases.iter().map(ToString::to_string).collect();
        let spreads = |series, figure| cases.iter().map(|case| self.spread(case, series, figure)).collect();
        let series: Vec<_> =
            columns.iter().map(|&(label, series, figure)| (label, spreads(series, figure))).collect();
        self.plots.push(plot::draw(plot, &cases, &series)?);
        self.paragraph(&format!("![{}]({}-{}.svg)", plot.title, self.name, self.plots.len()));
        Ok(())
    }

    /// Adds a row to the main table. A figure that was not measured meets no goal.
    pub fn headline(&mut self, what: &str, measured: f64, goal: Goal, unit: &str) -> &mut Headline {
        let (target, met) = match goal {
            Goal::AtLeast(limit) => (format!("at least {}{unit}", number(limit)), Some(measured >= limit)),
            Goal::AtMost(limit) => (format!("at most {}{unit}", number(limit)), Some(measured <= limit)),
            Goal::None => (String::new(), None),
        };
        self.headlines.push_mut(Headline {
            what: what.to_owned(),
            target,
            measured: format!("{}{unit}", number(measured)),
            met: met.map(|met| met && measured.is_finite()),
            also: String::new(),
        })
    }

    pub fn save(self, title: &str, args: &Args, out: &Path) -> io::Result<()> {
        let rounds = self.runs.last().map_or(0, |run| self.runs_of(&run.case, &run.series).count());
        let Self { name, runs, headlines, body, plots } = self;
        let mut page = format!("# {title}\n\n");
        if !headlines.is_empty() {
            page += &headline_table(headlines.iter().map(|headline| (headline.what.clone(), headline)));
        }
        page += &body;
        for Run { case, series, figures } in &runs {
            for (figure, fate) in [("errors", "failed"), ("unsent", "were never begun")] {
                if let Some(count) = figures.get(figure).filter(|&&count| count > 0.0) {
                    let _ = write!(page, "**In a run of {case} ({series}), {count} operations {fate}.**\n\n");
                }
            }
        }
        let (machine, time) =
            (machine::description(), humantime::format_rfc3339_seconds(SystemTime::now()).to_string());
        let init = args.init_arg.iter().map(|arg| format!(" --init-arg={arg}"));
        let flags: String =
            init.chain(args.serve_arg.iter().map(|arg| format!(" --serve-arg={arg}"))).collect();
        let _ = writeln!(
            page,
            "Written by `bench/compare {name}{flags}` on {}: a {} build, on {machine}. A figure is the median of {rounds} \
             rounds, with the least and the most in brackets. See the [method](../performance.md) and \
             [every run]({name}.json).",
            &time[..10],
            if cfg!(debug_assertions) { "**debug**" } else { "release" },
        );
        let raw = json!({"format": 1, "time": time, "machine": machine, "sizes": format!("{:?}", args.sizes()),
            "targets": headlines, "runs": runs});
        fs::write(out.join(format!("{name}.json")), format!("{raw:#}\n"))?;
        for (number, svg) in (1..).zip(plots) {
            fs::write(out.join(format!("{name}-{number}.svg")), svg)?;
        }
        fs::write(out.join(format!("{name}.md")), page)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_is_the_median_of_its_own_runs_and_a_missing_one_meets_no_goal() {
        let mut results = Results::new("test");
        for (series, value) in [("a", 9.0), ("a", 1.0), ("b", 7.0), ("a", 2.0), ("b", 8.0)] {
            results.add("case", series, figures([("x", value)]));
        }
        assert_eq!(
            ["a", "b", "c"].map(|series| results.spread("case", series, "x").to_string()),
            ["2 (1–9)", "7.5 (7–8)", "–"]
        );
        // 9 to 7 and 1 to 8: the third round has no run of b.
        assert_eq!(results.ratio("case", "a", "b", "x").to_string(), "0.705 (0.125–1.29)");
        for measured in [2.0, 0.5, f64::NAN, f64::INFINITY] {
            results.headline("", measured, Goal::AtLeast(1.0), "");
        }
        assert_eq!(
            results.headlines.iter().map(|headline| headline.met).collect::<Vec<_>>(),
            [true, false, false, false].map(Some)
        );
    }
}
