//! The part of a load that uses lifetimes, watches and locks, and what must hold of it in the end.

use std::io;

use disco_client::{Client, Entry, Error, Mirror, Range};
use disco_testbed::wait;
use futures::TryStreamExt;
use tokio::task::JoinSet;

use super::keys::{ACCOUNT, DELETED, EXPIRING, HOT, LOCK, SUM};
use super::watchers::{self, Subject, Versions, View};
use super::{Parts, Workload, lifetimes, locks};

const LIFETIME_CALLERS: usize = 2;
const CONTENDERS: usize = 3;

const fn key(prefix: &'static str) -> Subject {
    Subject { prefix, is_key: true, is_slow: false }
}

const fn prefix(prefix: &'static str) -> Subject {
    Subject { is_key: false, ..key(prefix) }
}

const fn slow(subject: Subject) -> Subject {
    Subject { is_slow: true, ..subject }
}

const SUBJECTS: [Subject; 8] = [
    key("H000/0"),
    prefix("H001/"),
    slow(prefix(HOT)),
    prefix(EXPIRING),
    prefix(LOCK),
    prefix(SUM),
    prefix(ACCOUNT),
    slow(prefix(DELETED)),
];
/// Only where every write is in the trace.
const WHOLE_NAMESPACE: [Subject; 2] = [prefix(""), slow(prefix(""))];

pub struct Coordination {
    mirror: Mirror,
    views: Vec<(String, Subject, View)>,
    /// They outlive the load's other tasks, to catch up with the last writes.
    watchers: JoinSet<()>,
}

impl Coordination {
    pub async fn start(load: &mut Workload, parts: Parts) -> Result<Self, Error> {
        let client = load.connect("lifetimes").await?;
        for number in 1..=LIFETIME_CALLERS {
            load.spawn_named(&format!("caller {number} with lifetimes"), &client, lifetimes::run);
        }
        load.spawn_named("the countdown", &client, lifetimes::count_down);
        for name in (1..=CONTENDERS).map(|number| format!("contender {number}")) {
            let client = load.connect(&name).await?;
            load.spawn_named(&name, &client, locks::contend);
        }

        let (client, is_all_traced) = (load.connect("watchers").await?, parts == Parts::Watched);
        let mirror = if is_all_traced { &client } else { &load.untraced }.mirror("").await?;
        let mut this = Self { mirror, views: Vec::new(), watchers: JoinSet::new() };
        for subject in SUBJECTS.into_iter().chain(WHOLE_NAMESPACE.into_iter().filter(|_| is_all_traced)) {
            let name =
                format!("the {}watcher of {:?}", if subject.is_slow { "slow " } else { "" }, subject.prefix);
            let (caller, view) = (load.named_caller(name.clone(), client.clone()), View::default());
            this.watchers.spawn(watchers::run(caller, subject, view.clone()));
            this.views.push((name, subject, view));
        }
        Ok(this)
    }

    /// For a load that has stopped: keys must expire, and the mirror and every watcher reach the final state.
    pub async fn finish(mut self, client: &Client) -> io::Result<()> {
        lifetimes::until_expired(client).await?;
        let mirrored = || self.mirror.entries().map(versions).map_err(|error| error.to_string());
        catch_up("the mirror", client, "", mirrored).await?;
        for (name, subject, view) in &self.views {
            // No other key begins with a watched key.
            catch_up(name, client, subject.prefix, || view.lock().clone().ok_or("it has no snapshot".into()))
                .await?;
        }
        self.watchers.shutdown().await;
        Ok(())
    }
}

/// The keys are read anew each time, since some are yet to expire, and a write of unknown outcome may land.
async fn catch_up(
    name: &str,
    client: &Client,
    prefix: &str,
    view: impl Fn() -> Result<Versions, String>,
) -> io::Result<()> {
    let compare = async || {
        let entries = client.get_range(Range::prefix(prefix).keys_only()).try_collect().await;
        let (stored, seen) = (entries.map(versions).map_err(|error| error.to_string())?, view()?);
        match stored.keys().chain(seen.keys()).find(|&key| stored.get(key) != seen.get(key)) {
            Some(key) => Err(format!("it has {key:?} at {:?}, and not {:?}", seen.get(key), stored.get(key))),
            None => Ok(()),
        }
    };
    wait::until(&format!("{name} to catch up"), compare).await
}

fn versions(entries: Vec<Entry>) -> Versions {
    entries.into_iter().map(|entry| (entry.key, entry.version)).collect()
}
