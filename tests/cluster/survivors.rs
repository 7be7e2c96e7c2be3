//! Lifetimes and history that a test plants before a failover, a restore or a recovery, and looks for afterwards.

use std::time::{Duration, Instant};

use disco_client::{Client, Mode, NamespaceOptions, Version};
use disco_proto::clock::less_drift;
use disco_testbed::wait;

use crate::events::{Via, from_cursor, on_prefix};

/// No test lasts so long.
pub const HOUR: Duration = Duration::from_secs(3_600);
/// Times are stored in whole milliseconds.
const ROUNDING: Duration = Duration::from_millis(2);

/// `None` for a key with no lifetime. The key must be present.
pub async fn time_left(client: &Client, key: impl AsRef<[u8]>) -> Option<Duration> {
    client.get(key).await.unwrap().expect("the key is gone").ttl
}

/// It must have been given `ttl` during this test.
#[track_caller]
pub fn assert_is_left_of(left: Option<Duration>, ttl: Duration) {
    assert!(left > Some(ttl - HOUR / 4) && left <= Some(ttl + ROUNDING), "{left:?} is left of {ttl:?}");
}

/// A key that is about to expire.
pub struct Brief {
    key: Vec<u8>,
    earliest: Instant,
}

impl Brief {
    pub async fn put(client: &Client, key: impl AsRef<[u8]>, ttl_ms: u64) -> Self {
        let ttl = Duration::from_millis(ttl_ms);
        let brief = Self { key: key.as_ref().to_vec(), earliest: Instant::now() + less_drift(ttl) };
        client.put_with_ttl(key, "brief", ttl).await.unwrap();
        brief
    }

    pub async fn expires(self, client: &Client) {
        until_gone(client, &self.key).await;
        assert!(Instant::now() >= self.earliest, "it has expired early (I14)");
    }
}

pub async fn until_gone(client: &Client, key: impl AsRef<[u8]>) {
    let is_gone = async || client.get(&key).await.unwrap().map_or(Ok(()), |it| Err(format!("{:?}", it.ttl)));
    wait::until("a key to expire", is_gone).await.unwrap();
}

/// A key that has an hour to live, of which it never gets back what its shard has logged as past.
pub struct Countdown {
    version: Version,
    put_at: Instant,
    most_left: Duration,
}

impl Countdown {
    const KEY: &str = "countdown";

    /// Returns once so much of the hour has passed that beginning it again would show.
    pub async fn start(client: &Client) -> Self {
        let put_at = Instant::now();
        let version = client.put_with_ttl(Self::KEY, "", HOUR).await.unwrap();
        let mut this = Self { version, put_at, most_left: HOUR };
        this.until_aged(client, Duration::from_millis(700)).await;
        this.check(client).await;
        this
    }

    /// Writes nothing, so an idle shard has to log its time by itself.
    pub async fn idle(&mut self, client: &Client) {
        let stamps = disco_proto::timing::STAMP.0;
        self.until_aged(client, stamps * 5 / 2).await;
        self.most_left -= stamps / 2;
    }

    async fn until_aged(&self, client: &Client, age: Duration) {
        let is_aged = async || {
            let left = time_left(client, Self::KEY).await.unwrap();
            (left + age <= self.most_left).then_some(()).ok_or(format!("{left:?}"))
        };
        wait::until("a lifetime to run", is_aged).await.unwrap();
    }

    /// Asks by a renewal that adds nothing, since that logs the shard's time.
    pub async fn check(&mut self, client: &Client) {
        let left = client.renew_if(Self::KEY, ROUNDING, self.version).await.unwrap().ttl.unwrap();
        assert!(
            left <= self.most_left + ROUNDING,
            "the time left rose from {:?} to {left:?}",
            self.most_left
        );
        let (gone, age) = (HOUR.saturating_sub(left + ROUNDING), self.put_at.elapsed());
        assert!(less_drift(gone) <= age, "it has lost {gone:?} of its lifetime in {age:?}");
        self.most_left = left;
    }
}

/// A namespace with a history and lifetimes, and a cursor from its beginning.
pub struct Survivors {
    cursor: String,
    countdown: Countdown,
}

impl Survivors {
    pub const NAMESPACE: &str = "timed";

    pub async fn plant(client: &Client) -> Self {
        // One shard has it all, so its events have one order.
        let options = NamespaceOptions::new(Mode::Locality).prefix_len(1).history(HOUR);
        let timed = client.create_namespace(Self::NAMESPACE, options).await.unwrap();
        let cursor = Via::Client(client).ready(on_prefix(Self::NAMESPACE, "")).await.cursor().unwrap();
        let countdown = Countdown::start(&timed).await;
        timed.put_with_ttl("c/renewed", "r", HOUR).await.unwrap();
        timed.renew("c/renewed", 2 * HOUR).await.unwrap();
        Brief::put(&timed, "c/brief", 1_000).await;
        Self { cursor, countdown }
    }

    async fn assert_lifetimes_go_on(&mut self, client: &Client) {
        let timed = client.with_namespace(Self::NAMESPACE);
        self.countdown.check(&timed).await;
        assert_is_left_of(time_left(&timed, "c/renewed").await, 2 * HOUR);
        until_gone(&timed, "c/brief").await;
        assert_eq!(client.namespace_stats(Self::NAMESPACE).await.unwrap().history, HOUR);
    }

    pub async fn assert_recovered(&mut self, client: &Client) {
        self.assert_lifetimes_go_on(client).await;
        let mut events = Via::Client(client).ready(from_cursor(Self::NAMESPACE, &self.cursor)).await;
        events.expect(&["put countdown=", "put c/renewed=r", "put c/brief=brief", "expire c/brief"]).await;
    }

    /// A restored cluster is another one, and lacks what followed the backup. So the cursor is no good there.
    pub async fn assert_restored(&mut self, client: &Client) {
        let most_left = self.countdown.most_left;
        self.assert_lifetimes_go_on(client).await;
        self.countdown.most_left = most_left;
        let resumed = Via::Client(client).try_watch(from_cursor(Self::NAMESPACE, &self.cursor)).await;
        crate::sample::assert_invalid(resumed, "another cluster");
    }
}
