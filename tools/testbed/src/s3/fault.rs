//! What a proxy can do to requests, and to which.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::{Condvar, Mutex};

use super::Call;
use super::http::{Reply, Request};

/// Held requests go on at random moments within this time, and so in any order.
const RELEASE_SPREAD: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// 503. The store does not see the request, here and down to `ExpiredToken`.
    SlowDown,
    /// 429.
    TooManyRequests,
    /// 500.
    InternalError,
    /// 502, in HTML, as from a load balancer.
    BadGateway,
    /// 409 to a conditional put, as when it races another.
    Conflict,
    /// 400.
    ExpiredToken,
    /// 500, after the store has acted.
    LateError,
    /// The connection closes, after the store has acted.
    LostReply,
    /// The connection closes halfway through the body of a get or a listing.
    ShortBody,
    /// The request waits this long, so that later ones overtake it.
    SlowRequest(Duration),
    SlowReply(Duration),
    /// The connection of a put or a delete closes at once. The store gets the request when the injection ends.
    LateWrite,
    /// A listing's page has at most this many entries.
    ShortPages(usize),
    /// The same, but the whole listing is shuffled, and a page may be empty.
    UnorderedPages(usize),
    /// `If-None-Match` and `If-Match` are taken off a put.
    IgnoreConditions,
    /// Nothing is answered. The store gets the request when the injection ends, even if its client has given up.
    Hang,
    /// The connection closes, and the store does not see the request.
    Cut,
}

impl Fault {
    fn can_befall(self, call: Call, request: &Request) -> bool {
        let is_conditional = || CONDITIONS.iter().any(|name| request.headers.get(name).is_some());
        match self {
            Self::Conflict | Self::IgnoreConditions => call == Call::Put && is_conditional(),
            Self::ShortBody => matches!(call, Call::Get | Call::List),
            Self::LateWrite => matches!(call, Call::Put | Call::Delete),
            Self::ShortPages(_) => call == Call::List,
            Self::UnorderedPages(_) => {
                call == Call::List && request.parameter("continuation-token").is_none()
            }
            _ => true,
        }
    }

    /// The answer that it gives in place of the store's.
    pub(super) fn error(self) -> Option<Reply> {
        let (status, code, message) = match self {
            Self::SlowDown => (503, "SlowDown", "Please reduce your request rate."),
            Self::TooManyRequests => (429, "TooManyRequests", "Please reduce your request rate."),
            Self::InternalError | Self::LateError => (500, "InternalError", "Please try again."),
            Self::Conflict => (409, "ConditionalRequestConflict", "A conflicting operation is in progress."),
            Self::ExpiredToken => (400, "ExpiredToken", "The provided token has expired."),
            Self::BadGateway => return Some(Reply::new(502, "text/html", "<h1>502 Bad Gateway</h1>".into())),
            _ => return None,
        };
        Some(Reply::error(status, code, message))
    }
}

pub(super) const CONDITIONS: [&str; 2] = ["if-none-match", "if-match"];

/// A fault, and the requests that it befalls: all that it can, unless narrowed.
#[derive(Clone, Debug)]
pub struct Rule {
    fault: Fault,
    call: Option<Call>,
    part_of_path: String,
    share: f64,
    times: u64,
    seed: u64,
}

impl Rule {
    pub fn new(fault: Fault) -> Self {
        Self { fault, call: None, part_of_path: String::new(), share: 1.0, times: u64::MAX, seed: 0 }
    }

    pub fn on(self, call: Call) -> Self {
        Self { call: Some(call), ..self }
    }

    /// Only where the key, or a listing's prefix, has this in it. A delete of many objects has no key.
    pub fn under(self, part_of_path: &str) -> Self {
        Self { part_of_path: part_of_path.to_owned(), ..self }
    }

    /// Each request has this chance, from 0 to 1.
    pub fn share(self, share: f64) -> Self {
        Self { share, ..self }
    }

    /// Only the next so many.
    pub fn times(self, times: u64) -> Self {
        Self { times, ..self }
    }

    /// Fixes its chances and shuffles.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }
}

impl From<Fault> for Rule {
    fn from(fault: Fault) -> Self {
        Self::new(fault)
    }
}

/// A rule in force. Dropping this does not end it.
#[derive(Clone)]
pub struct Injection(Arc<Inner>);

struct Inner {
    rule: Rule,
    state: Mutex<State>,
    ended: Condvar,
}

struct State {
    rng: Rng,
    hits: u64,
    is_over: bool,
}

impl Injection {
    pub(super) fn new(rule: Rule) -> Self {
        let state = Mutex::new(State { rng: Rng::with_seed(rule.seed), hits: 0, is_over: false });
        Self(Arc::new(Inner { rule, state, ended: Condvar::new() }))
    }

    /// How many requests it has befallen: the proof that it was met.
    pub fn hits(&self) -> u64 {
        self.0.state.lock().hits
    }

    /// Also lets go of the requests that it holds.
    pub fn end(&self) {
        self.0.state.lock().is_over = true;
        self.0.ended.notify_all();
    }

    pub(super) fn fault(&self) -> Fault {
        self.0.rule.fault
    }

    pub(super) fn is_over(&self) -> bool {
        self.0.state.lock().is_over
    }

    pub(super) fn rng(&self) -> Rng {
        self.0.state.lock().rng.fork()
    }

    /// Decides whether it befalls this request, and counts it if so.
    pub(super) fn strikes(&self, call: Call, request: &Request) -> bool {
        let (rule, mut state) = (&self.0.rule, self.0.state.lock());
        let strikes = !state.is_over
            && state.hits < rule.times
            && rule.call.is_none_or(|only| only == call)
            && rule.fault.can_befall(call, request)
            && request.target.replace("%2F", "/").contains(&rule.part_of_path)
            && state.rng.f64() < rule.share;
        state.hits += u64::from(strikes);
        strikes
    }

    /// Blocks until a moment after its end.
    pub(super) fn hold(&self) {
        self.0.ended.wait_while(&mut self.0.state.lock(), |state| !state.is_over);
        std::thread::sleep(RELEASE_SPREAD.mul_f64(self.rng().f64()));
    }
}
