//! A transaction as one ZooKeeper `multi`.

use futures::future::join_all;
use zookeeper_client as zk;

use super::Session;
use crate::backend::{Error, Folder, Key, Op};

static OPEN: zk::CreateOptions<'static> = zk::CreateMode::Persistent.with_acls(zk::Acls::anyone_all());
static PRIVATE: zk::CreateOptions<'static> = zk::CreateMode::Persistent.with_acls(zk::Acls::creator_all());

/// The ancestors of the cluster's path stay open, since other applications may live under them.
fn options(session: &Session, path: &str) -> &'static zk::CreateOptions<'static> {
    if session.has_login && path.len() >= session.root.len() { &PRIVATE } else { &OPEN }
}

/// Missing parents are made inside the `multi`, so a transaction that fails, or only checks, leaves none behind.
pub(super) async fn commit(session: &Session, ops: &[Op]) -> Result<(), Error> {
    let mut missing = Vec::new();
    loop {
        let mut multi = Multi { session, writer: session.client.new_multi_writer(), steps: Vec::new() };
        multi.build(ops, &missing).map_err(|error| session.failure(error))?;
        let (step, error) = match multi.writer.commit().await {
            Ok(_) => return Ok(()),
            Err(zk::MultiWriteError::RequestFailed { source }) => return Err(session.failure(source)),
            Err(zk::MultiWriteError::OperationFailed { index, source }) => (multi.steps.get(index), source),
        };
        match (step, error) {
            (Some(Step::Parent | Step::Create), zk::Error::NoNode)
            | (Some(Step::Parent), zk::Error::NodeExists) => missing = missing_parents(session).await?,
            (_, zk::Error::NoNode | zk::Error::NodeExists | zk::Error::BadVersion) => {
                return Err(Error::Conflict);
            }
            (_, error) => return Err(session.failure(error)),
        }
    }
}

/// The cluster's path, its ancestors and its folders that do not exist, outermost first.
async fn missing_parents(session: &Session) -> Result<Vec<String>, Error> {
    let root = &session.root;
    let ancestors = root.match_indices('/').skip(1).map(|(end, _)| root[..end].to_owned());
    let folders = Folder::ALL.map(|folder| session.folder_path(folder));
    let parents: Vec<String> = ancestors.chain([root.clone()]).chain(folders).collect();
    let stats = join_all(parents.iter().map(|path| session.client.check_stat(path))).await;
    let mut missing = Vec::new();
    for (path, stat) in parents.into_iter().zip(stats) {
        if stat.map_err(|error| session.failure(error))?.is_none() {
            missing.push(path);
        }
    }
    Ok(missing)
}

/// What the failure of a step of a `multi` means.
enum Step {
    /// Someone else made or removed a parent meanwhile.
    Parent,
    /// The record exists, or its parent does not.
    Create,
    /// The record is not as required.
    Existing,
}

struct Multi<'a> {
    session: &'a Session,
    writer: zk::MultiWriter<'a>,
    steps: Vec<Step>,
}

impl Multi<'_> {
    fn build(&mut self, ops: &[Op], missing: &[String]) -> Result<(), zk::Error> {
        for parent in missing {
            self.writer.add_create(parent, &[], options(self.session, parent))?;
            self.steps.push(Step::Parent);
        }
        for op in ops {
            self.add(op)?;
        }
        if !ops.iter().any(|op| matches!(op, Op::Create(..))) {
            for parent in missing.iter().rev() {
                self.writer.add_delete(parent, None)?;
                self.steps.push(Step::Parent);
            }
        }
        Ok(())
    }

    fn add(&mut self, op: &Op) -> Result<(), zk::Error> {
        let path = |key: &Key| self.session.path(key.folder, &key.name);
        self.steps.push(if matches!(op, Op::Create(..) | Op::Absent(_)) {
            Step::Create
        } else {
            Step::Existing
        });
        match op {
            Op::Create(key, data) => {
                self.writer.add_create(&path(key), data, options(self.session, &path(key)))
            }
            Op::Set(key, at, data) => self.writer.add_set_data(&path(key), data, Some(at.0)),
            Op::Delete(key, at) => self.writer.add_delete(&path(key), Some(at.0)),
            Op::Check(key, at) => self.writer.add_check_version(&path(key), at.0),
            Op::Exists(key) => self.writer.add_check_version(&path(key), -1),
            // ZooKeeper cannot check for absence, but it can create a node and remove it unseen.
            Op::Absent(key) => {
                self.writer.add_create(&path(key), &[], options(self.session, &path(key)))?;
                self.steps.push(Step::Existing);
                self.writer.add_delete(&path(key), None)
            }
        }
    }
}
