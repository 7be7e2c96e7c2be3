//! Connecting, and the calls of the Rust client.

use std::fs::File;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use base64::prelude::{BASE64_STANDARD, Engine};
use disco_client::wire::Trust;
use disco_client::{Batch, Bytes, Client, Entry, Error, Mode, NamespaceOptions, Trace, Transaction, Version};
use futures::FutureExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::call::Call;
use crate::call::Effect::{self, Reads, Writes};
use crate::convert::{Outcomes, Seconds, ToPython};
use crate::ephemeral::Ephemeral;
use crate::errors;
use crate::fork::LeakedInChild;
use crate::lock::{Bid, acquire};
use crate::mirror::Mirror;
use crate::range::{Cursor, Selection};
use crate::runtime::Runtime;
use crate::transaction::Run;
use crate::watch::{self, Events};

/// What the handles of one client share.
#[pyclass(frozen, module = "disco_kv._native")]
pub struct Connection {
    runtime: LeakedInChild<Arc<Runtime>>,
    trace_path: OnceLock<PathBuf>,
}

#[pymethods]
impl Connection {
    #[new]
    fn new() -> io::Result<Self> {
        Ok(Self { runtime: LeakedInChild::new(Runtime::start()?), trace_path: OnceLock::new() })
    }

    fn connect(
        &self,
        endpoints: Vec<String>,
        timeout: Seconds,
        tls: bool,
        authorities: Option<&[u8]>,
        token: Option<String>,
        certificate: Option<(String, String)>,
    ) -> Call {
        let mut builder = Client::builder().endpoints(endpoints).timeout(timeout.0);
        builder = if tls { builder.tls() } else { builder };
        if tls && authorities.is_none() && Trust::system().is_err() {
            builder = builder.tls_ca(mozilla_authorities());
        }
        builder = authorities.into_iter().fold(builder, |builder, pem| builder.tls_ca(pem));
        builder = token.into_iter().fold(builder, |builder, token| builder.token_of_any_length(&token));
        builder = certificate.into_iter().fold(builder, |builder, (pem, key)| builder.client_cert(pem, key));
        let runtime = self.runtime.clone();
        Call::new(&self.runtime, Reads, async move {
            let client = builder.connect().await?;
            client.open_links().await;
            Ok(Handle::new(runtime, client))
        })
    }

    /// Returns a handle like `handle`, whose calls are recorded.
    fn record(&self, py: Python<'_>, handle: &Handle, path: PathBuf, one_in: u64) -> PyResult<Handle> {
        let trace = py.detach(|| File::create(&path).and_then(Trace::in_file));
        let trace = trace.map_err(|error| errors::of_file(&error, "cannot create the trace", &path))?;
        self.trace_path.get_or_init(|| path);
        let trace = self.runtime.trace.get_or_init(|| trace.sample(one_in));
        Ok(Handle::new(self.runtime.clone(), handle.client().with_trace(trace.clone())))
    }

    /// For a process that exits with its client open. Calls go on working, unrecorded.
    fn end_trace(&self, py: Python<'_>) {
        if !self.runtime.is_inherited() {
            py.detach(|| drop(self.runtime.trace.get().map(Trace::close)));
        }
    }

    /// Gives up every lock and ephemeral key. If there are any, it returns a call that waits a little for them to go.
    fn dismiss(&self) -> Option<Call> {
        let done = if self.runtime.is_inherited() { None } else { self.runtime.dismiss() }?;
        Some(Call::new(&self.runtime, Reads, done.map(Ok)))
    }

    fn close(&self, py: Python<'_>) -> PyResult<()> {
        if self.runtime.is_inherited() {
            return Ok(());
        }
        let path = self.trace_path.get().cloned().unwrap_or_default();
        py.detach(|| self.runtime.close())
            .map_err(|error| errors::of_file(&error, "cannot write the trace", &path))
    }
}

/// A key with the version that it must have, or with `None` if it must be absent.
type Condition = (PyBackedBytes, Option<u64>);
/// A key with its new value, with an amount to add, or with neither to delete it. Last is the value's lifetime.
type Write = (PyBackedBytes, Option<PyBackedBytes>, Option<i64>, Option<Seconds>);

/// The calls on one namespace.
#[pyclass(frozen, module = "disco_kv._native")]
pub struct Handle(LeakedInChild<(Client, Arc<Runtime>)>);

impl Handle {
    fn new(runtime: Arc<Runtime>, client: Client) -> Self {
        Self(LeakedInChild::new((client, runtime)))
    }

    fn client(&self) -> &Client {
        &self.0.0
    }

    fn runtime(&self) -> &Arc<Runtime> {
        &self.0.1
    }

    fn call<T, F>(&self, effect: Effect, timeout: Seconds, make: impl FnOnce(Client) -> F) -> Call
    where
        T: ToPython + Send + 'static,
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        Call::new(self.runtime(), effect, make(self.client().with_timeout(timeout.0)))
    }
}

// Keys and values are copied, so that a call holds nothing of Python's while it runs.
#[pymethods]
impl Handle {
    #[getter]
    fn cluster_id(&self) -> &str {
        self.client().cluster_id()
    }

    fn with_namespace(&self, name: String) -> Self {
        Self::new(self.runtime().clone(), self.client().with_namespace(&name))
    }

    fn get(&self, key: &[u8], timeout: Seconds) -> Call {
        let key = key.to_vec();
        self.call(Reads, timeout, |db| async move { db.get(key).await.map(value) })
    }

    fn get_entry(&self, key: &[u8], timeout: Seconds) -> Call {
        let key = key.to_vec();
        self.call(Reads, timeout, |db| async move { db.get(key).await })
    }

    fn get_many(&self, keys: Vec<PyBackedBytes>, timeout: Seconds) -> Call {
        let keys: Vec<_> = keys.iter().map(|key| key.to_vec()).collect();
        self.call(Reads, timeout, |db| async move {
            Ok(Outcomes(Reads, db.get_many(keys).await?.into_iter().map(|read| read.map(value)).collect()))
        })
    }

    fn put_many(&self, pairs: Vec<(PyBackedBytes, PyBackedBytes)>, timeout: Seconds) -> Call {
        let pairs: Vec<_> = pairs.iter().map(|(key, value)| (key.to_vec(), value.to_vec())).collect();
        self.call(Writes, timeout, |db| async move { Ok(Outcomes(Writes, db.put_many(pairs).await?)) })
    }

    fn add(&self, key: &[u8], amount: i64, timeout: Seconds) -> Call {
        let key = key.to_vec();
        self.call(Writes, timeout, |db| async move { db.add(key, amount).await })
    }

    fn batch(&self, conditions: Vec<Condition>, writes: Vec<Write>, timeout: Seconds) -> Call {
        let batch = batch(conditions, writes);
        self.call(Writes, timeout, |db| async move { db.batch(batch).await })
    }

    fn apply(&self, conditions: Vec<Condition>, writes: Vec<Write>, timeout: Seconds) -> Call {
        let batch = batch(conditions, writes);
        self.call(Writes, timeout, |db| async move { db.apply(batch).await })
    }

    fn commit(
        &self,
        conditions: Vec<Condition>,
        reads: Vec<PyBackedBytes>,
        writes: Vec<Write>,
        timeout: Seconds,
    ) -> Call {
        let effect = if writes.is_empty() { Reads } else { Writes };
        let transaction = reads.into_iter().fold(batch(conditions, writes).into(), Transaction::read);
        self.call(effect, timeout, |db| async move { db.commit(transaction).await })
    }

    fn first_run(&self, timeout: Seconds) -> Run {
        Run::new(self.runtime().clone(), self.client().with_timeout(timeout.0).first_run())
    }

    fn renew(&self, key: Vec<u8>, ttl: Seconds, version: Option<u64>, timeout: Seconds) -> Call {
        self.call(Writes, timeout, |db| async move {
            match version {
                Some(version) => db.renew_if(key, ttl.0, version.into()).await,
                None => db.renew(key, ttl.0).await,
            }
        })
    }

    fn put_ephemeral(&self, key: Vec<u8>, value: Vec<u8>, ttl: Seconds, timeout: Seconds) -> Call {
        let runtime = self.runtime().clone();
        self.call(Writes, timeout, |db| async move {
            let duty = runtime.duty();
            Ok(Ephemeral::new(duty, db.put_ephemeral(key, value, ttl.0).await?, ttl.0))
        })
    }

    fn lock(&self, name: Vec<u8>, ttl: Seconds, wait: Option<Seconds>, timeout: Seconds) -> Call {
        acquire(self.runtime(), &self.client().with_timeout(timeout.0), name, ttl.0, Bid::Lock { wait })
    }

    fn campaign(&self, name: Vec<u8>, value: Vec<u8>, ttl: Seconds, timeout: Seconds) -> Call {
        acquire(self.runtime(), &self.client().with_timeout(timeout.0), name, ttl.0, Bid::Campaign { value })
    }

    fn observe(&self, name: Vec<u8>, timeout: Seconds) -> Call {
        let runtime = self.runtime().clone();
        self.call(Reads, timeout, |db| async move {
            Ok(Events::of_election(runtime, db.election(name).observe().await?))
        })
    }

    fn watch(
        &self,
        keys: &[u8],
        exact: bool,
        initial: bool,
        cursor: Option<&str>,
        progress: bool,
        timeout: Seconds,
    ) -> Call {
        let (runtime, wanted) = (self.runtime().clone(), watch::wanted(keys, exact, initial, cursor));
        self.call(Reads, timeout, |db| async move {
            Ok(Events::of_watch(runtime, db.watch(wanted?).await?, progress))
        })
    }

    fn mirror(&self, prefix: Vec<u8>, timeout: Seconds) -> Call {
        let runtime = self.runtime().clone();
        self.call(Reads, timeout, |db| async move { Ok(Mirror::new(runtime, db.mirror(prefix).await?)) })
    }

    fn get_range(&self, keys: Selection, timeout: Seconds) -> Cursor {
        Cursor::new(self.runtime().clone(), self.client().with_timeout(timeout.0).pages(keys.into()))
    }

    fn count(&self, keys: Selection, timeout: Seconds) -> Call {
        let range = keys.into();
        self.call(Reads, timeout, |db| async move { db.count(range).await })
    }

    fn delete_range(&self, keys: Selection, timeout: Seconds) -> Call {
        let range = keys.into();
        self.call(Writes, timeout, |db| async move { db.delete_range(range).await })
    }

    fn create_namespace(&self, wanted: NewNamespace, timeout: Seconds) -> PyResult<Call> {
        let modes = [Mode::Default, Mode::Locality, Mode::Write, Mode::Etcd];
        let mode = modes.into_iter().find(|mode| mode.to_string() == wanted.mode);
        let mut options = NamespaceOptions::new(mode.ok_or_else(|| PyValueError::new_err(wanted.mode))?);
        options = wanted.prefix_len.into_iter().fold(options, NamespaceOptions::prefix_len);
        options = wanted.batch_size.into_iter().fold(options, NamespaceOptions::batch_size);
        options = wanted.delimiter.into_iter().fold(options, NamespaceOptions::delimiter);
        options = wanted.segments.into_iter().fold(options, NamespaceOptions::segments);
        let (name, options) = (wanted.name, options.history(wanted.history.0));
        Ok(self.call(
            Writes,
            timeout,
            |db| async move { db.create_namespace(&name, options).await.map(drop) },
        ))
    }

    fn set_history(&self, name: String, history: Seconds, timeout: Seconds) -> Call {
        self.call(Writes, timeout, |db| async move { db.set_history(&name, history.0).await })
    }

    fn drop_namespace(&self, name: String, timeout: Seconds) -> Call {
        self.call(Writes, timeout, |db| async move { db.drop_namespace(&name).await })
    }

    fn namespaces(&self, timeout: Seconds) -> Call {
        self.call(Reads, timeout, |db| async move { db.namespaces().await })
    }

    fn status(&self, timeout: Seconds) -> Call {
        self.call(Reads, timeout, |db| async move { db.status().await })
    }

    fn namespace_stats(&self, name: String, timeout: Seconds) -> Call {
        self.call(Reads, timeout, |db| async move { db.namespace_stats(&name).await })
    }

    fn all_namespace_stats(&self, timeout: Seconds) -> Call {
        self.call(Reads, timeout, |db| async move { db.all_namespace_stats().await })
    }

    fn locate(&self, key: &[u8], timeout: Seconds) -> Call {
        let key = key.to_vec();
        self.call(Reads, timeout, |db| async move { db.locate(key).await })
    }

    fn top(&self, timeout: Seconds) -> Call {
        self.call(Reads, timeout, |db| async move { db.top().await })
    }

    fn undrain(&self, address: String, timeout: Seconds) -> Call {
        self.call(Writes, timeout, |db| async move { db.undrain(&address).await })
    }

    fn upgrade(&self, timeout: Seconds) -> Call {
        self.call(Writes, timeout, |db| async move { db.upgrade().await })
    }

    fn drain(&self, address: String, timeout: Seconds) -> Call {
        self.call(Writes, timeout, |db| async move { db.drain(&address).await })
    }
}

/// The package's `Namespace`.
#[derive(FromPyObject)]
struct NewNamespace {
    name: String,
    mode: String,
    prefix_len: Option<u32>,
    batch_size: Option<u32>,
    delimiter: Option<PyBackedBytes>,
    segments: Option<u32>,
    history: Seconds,
}

fn value(entry: Option<Entry>) -> Option<Bytes> {
    entry.map(|entry| entry.value)
}

fn batch(conditions: Vec<Condition>, writes: Vec<Write>) -> Batch {
    let require =
        |batch: Batch, (key, version): Condition| batch.require(key, version.map(Version::from).into());
    let write = |batch: Batch, write| match write {
        (key, Some(value), _, None) => batch.put(key, value),
        (key, Some(value), _, Some(Seconds(ttl))) => batch.put_with_ttl(key, value, ttl),
        (key, None, Some(amount), _) => batch.add(key, amount),
        (key, None, None, _) => batch.delete(key),
    };
    writes.into_iter().fold(conditions.into_iter().fold(Batch::new(), require), write)
}

/// For a system that has none, where the released package had gRPC's copy of these.
fn mozilla_authorities() -> String {
    let pem = |der| {
        format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", BASE64_STANDARD.encode(der))
    };
    webpki_root_certs::TLS_SERVER_ROOT_CERTS.iter().map(pem).collect()
}
