//! The directory of `disco dev`, and the cluster in it.

use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use disco_catalog::init::{describe, init};
use disco_coordinator::backend::embedded::Host;
use disco_storage::layout::{MARKER, RESTORING};
use disco_storage::mount::{Mount, Url};

use crate::cluster::init::Choices;
use crate::coordinator_auth::CoordinatorAuth;
use crate::failure::Failure;
use crate::paths::is_bucket;

const SHARED: &str = "shared";
const COORDINATOR: &str = "coordinator";
/// Holds the URL of the last run's coordinator, for `backup` and its kin.
const URL: &str = "coordinator-url";
/// Holds the URL of the cluster's bucket, if it has one in place of [`SHARED`].
const BUCKET_URL: &str = "shared-url";

pub struct Home {
    pub dir: PathBuf,
    pub shared: PathBuf,
    pub auth: CoordinatorAuth,
    pub claim: Claim,
}

impl Home {
    /// Opens the cluster, or makes it. Whatever is refused is refused before anything is written.
    pub async fn open(
        dir: &Path,
        shared: PathBuf,
        zookeeper: Option<&str>,
        auth: CoordinatorAuth,
        choices: &Choices,
    ) -> Result<Self, Failure> {
        let refuse = |cause: &str| Err(Failure::Refused(format!("{dir:?} {cause}")));
        let has_data = has(&shared, MARKER).await?;
        if has_data && !is_home(dir) && !has_coordinator(dir) && zookeeper.is_none() {
            return refuse(&format!(
                "is not the home of the cluster in {}; give its --dir, or another prefix. If that was lost, run `disco recover` \
                 with --dir and --shared",
                shared.display()
            ));
        }
        if zookeeper.is_some() && has_coordinator(dir) {
            return refuse(
                "holds a cluster on the embedded coordinator; leave out --coordinator, or choose another --dir",
            );
        }
        if zookeeper.is_none() && has_data && !has_coordinator(dir) {
            return refuse(
                "holds a cluster but not its coordinator; give its --coordinator, or choose another --dir. If it was lost, run `disco recover --dir`",
            );
        }
        if !has_data && has(&shared, RESTORING).await? {
            return refuse("holds an unfinished restore; run `disco restore` again");
        }
        if !has_data {
            choices.for_new_cluster()?;
            if let Some(url) = zookeeper
                && describe(&*auth.connect(url)?).await?.is_some()
            {
                return refuse(&format!(
                    "is not the home of the cluster at {url}; give its --dir, or another path in the URL"
                ));
            }
        }

        let claim = Claim::take(dir, zookeeper)?;
        let coordinator = auth.connect(&claim.coordinator_url)?;
        match describe(&*coordinator).await? {
            Some((_, existing)) => choices.check_against(&existing)?,
            None => _ = init(&*coordinator, &shared, &choices.for_new_cluster()?).await?,
        }
        remember_bucket(dir, &shared)?;
        fs::write(dir.join(URL), &claim.coordinator_url).map_err(|error| unusable(dir, &error))?;
        Ok(Self { dir: dir.to_owned(), shared, auth, claim })
    }
}

async fn has(shared: &Path, file: &str) -> Result<bool, disco_catalog::Error> {
    match Mount::open(shared)?.objects.size(file).await {
        Err(error) if is_bucket(shared) && !error.is_missing() => Err(error.into()),
        found => Ok(found.is_ok()),
    }
}

/// Where the cluster of `dir` keeps its data: in the bucket that is `given` or remembered, or else in a folder of its own.
pub fn shared_place(dir: &Path, given: Option<&Path>) -> Result<PathBuf, Failure> {
    let url = |text: &str| text.parse::<Url>().ok();
    let known = match fs::read_to_string(dir.join(BUCKET_URL)) {
        Ok(text) => {
            Some(url(&text).ok_or_else(|| unusable(dir, &format!("{BUCKET_URL} holds no s3:// URL")))?)
        }
        Err(_) => None,
    };
    let not_a_url =
        || Failure::Refused("with --dir, --shared must be s3://BUCKET/PREFIX, or be left out".into());
    let given = given.map(|given| url(&given.to_string_lossy()).ok_or_else(not_a_url)).transpose()?;
    match (known, given) {
        (None, None) => std::path::absolute(dir.join(SHARED)).map_err(|error| unusable(dir, &error)),
        (known, Some(given)) if is_home(dir) && known.as_ref() != Some(&given) => {
            let place = known.map_or("the directory itself".to_owned(), |known| known.to_string());
            Err(Failure::Refused(format!(
                "{dir:?} has a cluster whose data is in {place}; leave out --shared, or choose another --dir"
            )))
        }
        (Some(url), _) | (_, Some(url)) => Ok(url.to_string().into()),
    }
}

pub fn remember_bucket(dir: &Path, shared: &Path) -> Result<(), Failure> {
    let write = || fs::write(dir.join(BUCKET_URL), shared.as_os_str().as_encoded_bytes());
    let is_new = is_bucket(shared) && !dir.join(BUCKET_URL).exists();
    if is_new { write().map_err(|error| unusable(dir, &error)) } else { Ok(()) }
}

pub fn is_home(dir: &Path) -> bool {
    !dir.join(MARKER).exists() && (dir.join(SHARED).join(MARKER).exists() || dir.join(BUCKET_URL).exists())
}

pub fn has_coordinator(dir: &Path) -> bool {
    dir.join(COORDINATOR).exists()
}

/// The cluster's ZooKeeper, or its embedded coordinator while `disco dev` hosts that.
pub fn running_coordinator(dir: &Path) -> Option<String> {
    let url = fs::read_to_string(dir.join(URL)).ok()?;
    let is_hosted =
        || File::open(dir).is_ok_and(|dir| matches!(dir.try_lock_shared(), Err(TryLockError::WouldBlock)));
    (url.starts_with("zk://") || is_hosted()).then_some(url)
}

/// The lock on a directory, with its embedded coordinator unless the cluster uses ZooKeeper.
pub struct Claim {
    pub coordinator_url: String,
    _host: Option<Host>,
    _lock: File,
}

impl Claim {
    pub fn take(dir: &Path, zookeeper: Option<&str>) -> Result<Self, Failure> {
        let lock =
            fs::create_dir_all(dir).and_then(|()| File::open(dir)).map_err(|error| unusable(dir, &error))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Failure::Refused(format!(
                "{dir:?} is in use by another `disco dev`; stop it, or choose another --dir"
            )),
            TryLockError::Error(error) => unusable(dir, &error),
        })?;
        if let Some(url) = zookeeper {
            return Ok(Self { coordinator_url: url.to_owned(), _host: None, _lock: lock });
        }
        let host = Host::start(&dir.join(COORDINATOR), "127.0.0.1:0")?;
        Ok(Self { coordinator_url: host.url(), _host: Some(host), _lock: lock })
    }

    /// For a command other than `disco dev`, on a cluster that is not running.
    pub fn of_stopped(dir: &Path) -> Result<Self, Failure> {
        // The port in it may be anybody's by now.
        Self::take(dir, None).inspect(|_| _ = fs::remove_file(dir.join(URL)))
    }
}

fn unusable(dir: &Path, error: &dyn Display) -> Failure {
    Failure::Refused(format!("cannot keep data in {dir:?}: {error}; choose another --dir"))
}
