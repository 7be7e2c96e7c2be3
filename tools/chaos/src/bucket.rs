//! What each fault of S3 asks of a server's proxy.

use std::time::Duration;

use disco_testbed::s3::{Fault, Rule};
use fastrand::Rng;

use super::Kind;
use super::nemesis::pick;

/// The rules for a fault of the bucket, and words for it.
pub fn rules(kind: Kind, rng: &mut Rng) -> (Vec<Rule>, String) {
    let (percent, delay) = (pick(rng, &[10, 30, 70]), Duration::from_millis(pick(rng, &[50, 400, 2500])));
    let (faults, percent, what) = match (kind, rng.bool()) {
        (Kind::S3Throttle, true) => (vec![Fault::SlowDown], percent, "requests get 503".to_owned()),
        (Kind::S3Throttle, false) => (vec![Fault::TooManyRequests], percent, "requests get 429".to_owned()),
        (Kind::S3Errors, _) => {
            let faults = vec![Fault::InternalError, Fault::BadGateway, Fault::Conflict, Fault::LateError];
            (faults, percent / 3, "requests get each of 500, 502, 409 and a late 500".to_owned())
        }
        (Kind::S3Slow, true) => {
            (vec![Fault::SlowRequest(delay)], percent, format!("requests wait {delay:?}"))
        }
        (Kind::S3Slow, false) => (vec![Fault::SlowReply(delay)], percent, format!("replies wait {delay:?}")),
        (Kind::S3LostReplies, _) => {
            (vec![Fault::LostReply, Fault::ShortBody], percent, "replies are lost or cut short".to_owned())
        }
        (Kind::S3LateWrites, _) => (vec![Fault::LateWrite], percent / 3, "writes land late".to_owned()),
        (Kind::S3Listings, true) => {
            (vec![Fault::ShortPages(16)], 100, "listings have short pages".to_owned())
        }
        (Kind::S3Listings, false) => {
            (vec![Fault::UnorderedPages(8)], 100, "listings have no order".to_owned())
        }
        (Kind::S3Expired, _) => (vec![Fault::ExpiredToken], 100, "requests get ExpiredToken".to_owned()),
        (_, true) => (vec![Fault::Hang], 100, "requests hang".to_owned()),
        (_, false) => (vec![Fault::Cut], 100, "connections are closed".to_owned()),
    };
    let rule = |fault| Rule::new(fault).share(f64::from(percent) / 100.0).seed(rng.u64(..));
    let share = if percent == 100 { String::new() } else { format!("{percent}% of ") };
    (faults.into_iter().map(rule).collect(), share + &what)
}
