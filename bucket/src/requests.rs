//! Sends a request until it is answered, and counts each attempt.

use std::io::{self, ErrorKind};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use object_store::aws::AmazonS3;
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use crate::failure::{Failure, printable};
use crate::settings::Settings;

/// A few requests in a thousand take S3 far longer than the rest, and a repeat is then quicker. It doubles each time.
const FIRST_LIMIT: Duration = Duration::from_secs(1);
/// Each of these adds a first limit to an upload's.
const BYTES_PER_LIMIT: usize = 1 << 20;
/// No attempt starts after this long.
const PATIENCE: Duration = Duration::from_secs(20);
/// Or after this long, while a store has never answered, which is mostly a wrong setting: if it cannot be reached, and if it is silent.
const FIRST_PATIENCE: (Duration, Duration) = (Duration::from_secs(3), Duration::from_secs(10));
/// Between attempts: the first pause, which doubles, and the longest.
const PAUSE: (Duration, Duration) = (Duration::from_millis(10), Duration::from_secs(1));
/// The log tells of a call that has failed for this long, and of at most one in this time.
const WARNING: (Duration, Duration) = (Duration::from_secs(2), Duration::from_secs(10));
/// How often one call asks for fresh credentials.
const RENEWALS: u32 = 3;

/// As stores charge for them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestKind {
    Put,
    Get,
    List,
    Delete,
}

impl RequestKind {
    pub const ALL: [Self; 4] = [Self::Put, Self::Get, Self::List, Self::Delete];

    pub fn name(self) -> &'static str {
        ["put", "get", "list", "delete"][self as usize]
    }
}

#[derive(Debug, Default)]
pub struct Counts {
    sent: [AtomicU64; 4],
    repeated: AtomicU64,
}

impl Counts {
    /// With their repeats.
    pub fn sent(&self, kind: RequestKind) -> u64 {
        self.sent[kind as usize].load(Relaxed)
    }

    pub fn repeated(&self) -> u64 {
        self.repeated.load(Relaxed)
    }
}

/// What one attempt is made with.
pub struct Attempt {
    pub client: AmazonS3,
    limit: Duration,
}

impl Attempt {
    /// Waits for an answer, or for the next piece of one.
    pub async fn wait<T>(&self, step: impl Future<Output = object_store::Result<T>>) -> Result<T, Failure> {
        Ok(timeout(self.limit, step).await.map_err(|_| Failure::timed_out(self.limit))??)
    }
}

pub struct Sender {
    settings: Settings,
    client: Mutex<AmazonS3>,
    has_answered: AtomicBool,
    last_warning: Mutex<Option<Instant>>,
    pub runtime: &'static Runtime,
    pub counts: Arc<Counts>,
}

/// Connections outlive a caller's runtime, and hashing an upload must not hold up a server's requests or its lease.
fn runtime() -> Result<&'static Runtime, String> {
    static RUNTIME: OnceLock<io::Result<Runtime>> = OnceLock::new();
    let threads = std::thread::available_parallelism().map_or(2, |cores| (cores.get() / 4).clamp(2, 8));
    let start = || {
        Builder::new_multi_thread().worker_threads(threads).thread_name("disco-bucket").enable_all().build()
    };
    RUNTIME.get_or_init(start).as_ref().map_err(|error| format!("cannot start threads: {error}"))
}

impl Sender {
    pub fn new(settings: Settings) -> Result<Self, String> {
        let client = Mutex::new(settings.client().map_err(|why| printable(&why, &settings.secrets))?);
        Ok(Self {
            settings,
            client,
            has_answered: false.into(),
            last_warning: Mutex::default(),
            runtime: runtime()?,
            counts: Arc::default(),
        })
    }

    /// `request` carries `bytes` to the store, and must be safe to repeat. Dropping the future ends the attempts.
    pub async fn send<T, F>(
        self: &Arc<Self>,
        kind: RequestKind,
        bytes: usize,
        request: impl Fn(Attempt) -> F + Send + Sync + 'static,
    ) -> io::Result<T>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Failure>> + Send,
    {
        let sender = self.clone();
        let attempts = async move {
            let mut retries = Retries::new(bytes);
            loop {
                let attempt = async {
                    let result = request(sender.begin(kind, retries.limit).await?).await;
                    sender
                        .has_answered
                        .fetch_or(!matches!(result, Err(Failure::Silent(_) | Failure::Broken(_))), Relaxed);
                    result
                };
                match attempt.await {
                    Ok(answer) => return Ok(answer),
                    Err(failure) => sender.prepare_repeat(&mut retries, failure).await?,
                }
            }
        };
        AbortOnDropHandle::new(self.runtime.spawn(attempts)).await?
    }

    /// Gets the credentials apart, so that a failure there is not taken for the store's.
    async fn begin(&self, kind: RequestKind, limit: Duration) -> Result<Attempt, Failure> {
        let attempt = Attempt { client: self.client.lock().clone(), limit };
        attempt.wait(attempt.client.credentials().get_credential()).await.map_err(Failure::no_credentials)?;
        self.counts.sent[kind as usize].fetch_add(1, Relaxed);
        Ok(attempt)
    }

    async fn prepare_repeat(&self, retries: &mut Retries, failure: Failure) -> io::Result<()> {
        let Settings { endpoint, secrets, .. } = &self.settings;
        let error = |kind, why: &str| io::Error::new(kind, printable(why, secrets));
        let patience = match failure {
            _ if self.has_answered.load(Relaxed) => PATIENCE,
            Failure::Silent(_) => FIRST_PATIENCE.1,
            _ => FIRST_PATIENCE.0,
        };
        let why = match failure {
            Failure::Final(kind, why) => return Err(error(kind, &why)),
            Failure::PastTheEnd => return Err(error(ErrorKind::UnexpectedEof, "it ends before that")),
            Failure::Expired(why) if retries.renewals == RENEWALS => {
                return Err(error(ErrorKind::PermissionDenied, &why));
            }
            Failure::Expired(why) => {
                *self.client.lock() = self.settings.client().map_err(|why| error(ErrorKind::Other, &why))?;
                retries.renewals += 1;
                why
            }
            Failure::Silent(why) => {
                retries.limit = (retries.limit * 2).min(retries.limit.max(PATIENCE));
                why
            }
            Failure::Broken(why) | Failure::Passing(why) => why,
        };
        let waited = retries.began.elapsed();
        if waited >= patience {
            let why = format!("requests to {endpoint} have failed for {} s: {why}", waited.as_secs());
            return Err(error(ErrorKind::TimedOut, &why));
        }
        match waited >= WARNING.0 && self.may_warn() {
            true => tracing::warn!(
                "requests to {endpoint} keep failing, and are repeated: {}",
                printable(&why, secrets)
            ),
            false => tracing::debug!("a request to {endpoint} is repeated: {}", printable(&why, secrets)),
        }
        self.counts.repeated.fetch_add(1, Relaxed);
        // Servers that were throttled together come back apart.
        sleep(retries.pause.mul_f32(0.5 + fastrand::f32() / 2.0)).await;
        retries.pause = (retries.pause * 2).min(PAUSE.1);
        Ok(())
    }

    fn may_warn(&self) -> bool {
        let mut last = self.last_warning.lock();
        let is_due = last.is_none_or(|at| at.elapsed() >= WARNING.1);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

/// The attempts of one call so far.
struct Retries {
    began: Instant,
    limit: Duration,
    pause: Duration,
    renewals: u32,
}

impl Retries {
    fn new(bytes: usize) -> Self {
        let limit = FIRST_LIMIT * (1 + bytes / BYTES_PER_LIMIT) as u32;
        Self { began: Instant::now(), limit, pause: PAUSE.0, renewals: 0 }
    }
}
