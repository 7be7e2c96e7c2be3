//! An experiment's runs, and the page, plots and JSON that are made of them.

use std::collections::BTreeMap;
use std::fmt::Write as _;
use std::fs;
use std::io;
use std::path::Path;
use std::time::SystemTime;

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{ALL, Result, Settings};
use crate::machine;
use crate::page::plot::{self, Plot};
use crate::page::{Spread, number, table};

pub type Figures = BTreeMap<String, f64>;

pub fn figures<const N: usize>(named: [(&str, f64); N]) -> Figures {
    named.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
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
}

#[derive(Serialize, Deserialize)]
struct Verdict {
    what: String,
    target: String,
    measured: String,
    met: bool,
}

pub struct Findings {
    name: &'static str,
    runs: Vec<Run>,
    verdicts: Vec<Verdict>,
    body: String,
    plots: Vec<String>,
}

fn verdict_table<'a>(verdicts: impl IntoIterator<Item = (String, &'a Verdict)>) -> String {
    let row = |(what, verdict): (String, &Verdict)| {
        vec![
            what,
            verdict.target.clone(),
            verdict.measured.clone(),
            if verdict.met { "yes" } else { "**no**" }.into(),
        ]
    };
    table(&["", "Target", "Measured", "Met"], verdicts.into_iter().map(row))
}

impl Findings {
    pub fn new(name: &'static str) -> Self {
        Self { name, runs: Vec::new(), verdicts: Vec::new(), body: String::new(), plots: Vec::new() }
    }

    pub fn add(&mut self, case: &str, series: &str, figures: Figures) {
        self.runs.push(Run { case: case.to_owned(), series: series.to_owned(), figures });
    }

    /// Repeats one figure of a case's runs as a figure of another case.
    pub fn copy_as(&mut self, case: &str, figure: &str, new_case: &str, new_figure: &str) {
        let runs = self.runs.iter().filter(|run| run.case == case);
        let found: Vec<_> =
            runs.filter_map(|run| Some((run.series.clone(), *run.figures.get(figure)?))).collect();
        found
            .into_iter()
            .for_each(|(series, value)| self.add(new_case, &series, figures([(new_figure, value)])));
    }

    pub fn spread(&self, case: &str, series: &str, figure: &str) -> Spread {
        let runs = self.runs.iter().filter(|run| run.case == case && run.series == series);
        Spread::of(runs.filter_map(|run| run.figures.get(figure).copied()).collect())
    }

    pub fn median(&self, case: &str, series: &str, figure: &str) -> f64 {
        self.spread(case, series, figure).median
    }

    /// The median, and then the least and the most.
    pub fn cell(&self, case: &str, series: &str, figure: &str) -> String {
        let Spread { least, median, most, .. } = self.spread(case, series, figure);
        let [least, median, most] = [least, median, most].map(number);
        if least == most { median } else { format!("{median} ({least}–{most})") }
    }

    pub fn say(&mut self, paragraph: &str) {
        let _ = write!(self.body, "{paragraph}\n\n");
    }

    pub fn table(&mut self, header: &[&str], rows: Vec<Vec<String>>) {
        self.body += &table(header, rows);
    }

    /// One figure, with a row for each case and a column for each series.
    pub fn grid(&mut self, corner: &str, cases: &[&str], series: &[&str], figure: &str) {
        let columns: Vec<_> = series.iter().map(|&series| (series, series, figure)).collect();
        self.columns(corner, cases, &columns);
    }

    /// Each column is a heading, a series and a figure.
    pub fn columns(&mut self, corner: &str, cases: &[&str], columns: &[(&str, &str, &str)]) {
        let header: Vec<_> = [corner].into_iter().chain(columns.iter().map(|column| column.0)).collect();
        let row = |case: &&str| {
            let cells = columns.iter().map(|(_, series, figure)| self.cell(case, series, figure));
            [case.to_string()].into_iter().chain(cells).collect()
        };
        let rows = cases.iter().map(row).collect();
        self.table(&header, rows);
    }

    /// Plots what [`grid`](Self::grid) would tabulate.
    pub fn plot(&mut self, plot: Plot<'_>, cases: &[&str], series: &[&str], figure: &str) -> Result<()> {
        let columns: Vec<_> = series.iter().map(|&series| (series, series, figure)).collect();
        self.plot_columns(plot, cases, &columns)
    }

    pub fn plot_columns(
        &mut self,
        plot: Plot<'_>,
        cases: &[&str],
        columns: &[(&str, &str, &str)],
    ) -> Result<()> {
        let spreads = |series, figure| cases.iter().map(|case| self.spread(case, series, figure)).collect();
        let series: Vec<_> =
            columns.iter().map(|&(label, series, figure)| (label, spreads(series, figure))).collect();
        self.plots.push(plot::draw(plot, cases, &series)?);
        self.say(&format!("![{}]({}-{}.svg)", plot.title, self.name, self.plots.len()));
        Ok(())
    }

    /// A figure that was not measured meets no goal.
    pub fn judge(&mut self, what: &str, measured: f64, goal: Goal, unit: &str) {
        let (bound, limit, met) = match goal {
            Goal::AtLeast(limit) => ("at least", limit, measured >= limit),
            Goal::AtMost(limit) => ("at most", limit, measured <= limit),
        };
        self.verdicts.push(Verdict {
            what: what.to_owned(),
            target: format!("{bound} {}{unit}", number(limit)),
            measured: format!("{}{unit}", number(measured)),
            met: met && measured.is_finite(),
        });
    }

    /// Returns the page.
    pub fn save(self, title: &str, settings: &Settings) -> io::Result<String> {
        let Self { name, runs, verdicts, body, plots } = self;
        let mut page = format!("# {title}\n\n");
        if !verdicts.is_empty() {
            page += &verdict_table(verdicts.iter().map(|verdict| (verdict.what.clone(), verdict)));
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
        let flags = [("init", &settings.init_args), ("serve", &settings.serve_args)];
        let flags: String = flags
            .iter()
            .flat_map(|(to, args)| args.iter().map(move |arg| format!(" --{to}-arg={arg}")))
            .collect();
        let _ = writeln!(
            page,
            "Written by `bench/compare {name}{flags}` on {}: a {} build, on {machine}. A figure is the median of {} \
             rounds, with the least and the most in brackets. See the [method](../performance.md) and \
             [every run]({name}.json).",
            &time[..10],
            if cfg!(debug_assertions) { "**debug**" } else { "release" },
            settings.sizes.rounds,
        );
        let raw = json!({"format": 1, "time": time, "machine": machine, "sizes": format!("{:?}", settings.sizes),
            "targets": verdicts, "runs": runs});
        fs::write(settings.out.join(format!("{name}.json")), format!("{raw:#}\n"))?;
        for (number, svg) in (1..).zip(plots) {
            fs::write(settings.out.join(format!("{name}-{number}.svg")), svg)?;
        }
        fs::write(settings.out.join(format!("{name}.md")), &page).map(|()| page)
    }
}

/// Gathers the targets of every experiment that has results in `out`, from this run or an earlier one.
pub fn save_index(out: &Path) -> io::Result<String> {
    #[derive(Deserialize)]
    struct Raw {
        time: String,
        targets: Vec<Verdict>,
    }
    let mut found = Vec::new();
    for experiment in ALL {
        let path = out.join(format!("{}.json", experiment.name));
        if path.exists() {
            let unreadable =
                |error| io::Error::other(format!("{} is damaged ({error}); remove it", path.display()));
            found.push((experiment, serde_json::from_slice::<Raw>(&fs::read(&path)?).map_err(unreadable)?));
        }
    }
    let results = |folder: &str| {
        let verdicts = found.iter().flat_map(|(experiment, raw)| {
            let link = move |verdict: &Verdict| format!("[{}]({folder}{}.md)", verdict.what, experiment.name);
            raw.targets.iter().map(move |verdict| (link(verdict), verdict))
        });
        let pages = found.iter().map(|(experiment, raw)| {
            vec![
                format!("[{0}]({folder}{0}.md)", experiment.name),
                experiment.title.to_owned(),
                raw.time.clone(),
            ]
        });
        verdict_table(verdicts) + &table(&["Experiment", "Shows", "Run at"], pages)
    };
    let manual = out.with_extension("md");
    match fs::read_to_string(&manual).unwrap_or_default().split(RESULTS_MARK).collect::<Vec<_>>()[..] {
        [before, _, after] => {
            let folder = format!("{}/", out.file_name().unwrap_or_default().display());
            fs::write(&manual, [before, &format!("\n{}", results(&folder)), after].join(RESULTS_MARK))?;
        }
        _ => fs::write(out.join("README.md"), format!("# Results\n\n{}", results("")))?,
    }
    Ok(results(""))
}

/// Stands before and after the results in the page that is named like their folder.
const RESULTS_MARK: &str = "<!-- results -->\n";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_is_the_median_of_its_own_runs_and_a_missing_one_meets_no_goal() {
        let mut findings = Findings::new("test");
        for (series, value) in [("a", 9.0), ("a", 1.0), ("b", 7.0), ("a", 2.0), ("b", 8.0)] {
            findings.add("case", series, figures([("x", value)]));
        }
        assert_eq!(
            ["a", "b", "c"].map(|series| findings.cell("case", series, "x")),
            ["2 (1–9)", "7.5 (7–8)", "–"]
        );
        for measured in [2.0, 0.5, f64::NAN, f64::INFINITY] {
            findings.judge("", measured, Goal::AtLeast(1.0), "");
        }
        assert_eq!(
            findings.verdicts.iter().map(|verdict| verdict.met).collect::<Vec<_>>(),
            [true, false, false, false]
        );
    }
}
