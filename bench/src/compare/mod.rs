//! The experiments of `bench/compare`, on scratch clusters of this machine. Linux only, since it reads `/proc`.

pub mod echo;
mod experiments;
mod findings;
mod lab;
mod outage;
mod site;
mod sizes;

use std::fs;
use std::io;
use std::path::PathBuf;
use std::time::Instant;

pub use self::experiments::{ALL, Experiment};
use self::findings::Findings;
use self::lab::Lab;
pub use self::sizes::Sizes;
use crate::Result;

#[derive(Clone, Debug)]
pub struct Settings {
    pub binary: PathBuf,
    pub out: PathBuf,
    pub sizes: Sizes,
    /// For every `disco init`, and every `disco serve`.
    pub init_args: Vec<String>,
    pub serve_args: Vec<String>,
}

/// Runs the experiments, writes each one's files, and returns the names of those that failed.
///
/// `show` is given each page as it is written, and `narrate` the progress.
pub async fn run(
    settings: &Settings,
    chosen: &[&Experiment],
    show: &dyn Fn(&str),
    narrate: &dyn Fn(&str),
) -> io::Result<Vec<&'static str>> {
    fs::create_dir_all(&settings.out)?;
    let (mut lab, mut failed) = (Lab::new(settings.clone()), Vec::new());
    for experiment in chosen {
        narrate(&format!("{}: {}", experiment.name, experiment.title));
        if !experiment.shares_stores {
            lab.stop_stores();
        }
        let (start, mut findings) = (Instant::now(), Findings::new(experiment.name));
        match (experiment.run)(&mut lab, &mut findings).await {
            Ok(()) => show(&findings.save(experiment.title, settings)?),
            Err(error) => {
                narrate(&format!("{} FAILED, and its files are unchanged: {error}", experiment.name));
                failed.push(experiment.name);
                lab.stop_stores();
            }
        }
        narrate(&format!("{} took {:.0} s", experiment.name, start.elapsed().as_secs_f64()));
    }
    show(&findings::save_index(&settings.out)?);
    Ok(failed)
}
