//! How long calls wait while shards change hands.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use disco_load::{Control, Distribution, Options, Report, Workload};
use tokio::time::sleep;

use super::Result;
use super::results::Figures;
use super::space::{Space, figures_of};

pub const METHOD: &str = "64 callers do half gets and half puts of uniform keys, as fast as they can. The figure is the \
    longest that any call took, retries included";
/// Only a bound: the load is stopped when the event is over.
pub const LONGEST_EVENT: Duration = Duration::from_secs(600);

/// The load of [`METHOD`]. Its figures leave out the first half of the lead.
pub fn options(space: &Space, lead: Duration) -> Options {
    Options {
        distribution: Distribution::Uniform,
        concurrency: 64,
        warmup: lead / 2,
        duration: LONGEST_EVENT,
        ..Options::new(Workload::A, space.shape)
    }
}

/// [`under`] the load of [`METHOD`].
pub async fn during(
    space: &Space,
    lead: Duration,
    event: impl Future<Output = io::Result<Figures>>,
) -> Result<Figures> {
    under(async |control| space.load(options(space, lead), control).await, lead, async { Ok(event.await?) })
        .await
}

/// Runs a load for `lead`, and on until `event` is over, and adds its figures to the event's.
pub async fn under(
    load: impl AsyncFnOnce(&Arc<Control>) -> Result<Report>,
    lead: Duration,
    event: impl Future<Output = Result<Figures>>,
) -> Result<Figures> {
    let control = Arc::<Control>::default();
    let event = async {
        // The random part moves the event about within the period of renewals.
        sleep(lead.mul_f64(1.0 + fastrand::f64() / 4.0)).await;
        let outcome = event.await;
        control.stop();
        outcome
    };
    let (report, outcome) = tokio::join!(load(&control), event);
    let (mut figures, report) = (outcome?, report?);
    figures.extend(figures_of(&report));
    figures.insert("longest_ms".into(), report.max_us / 1e3);
    Ok(figures)
}
