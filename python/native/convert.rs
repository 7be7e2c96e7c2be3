//! The Rust client's results as Python values, and Python's seconds as durations.

use std::time::Duration;

use disco_client::{Bytes, Error, Version};
use pyo3::IntoPyObjectExt;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::sync::PyOnceLock;
use pyo3::types::{PyBytes, PyDict, PyList};

use crate::call::Effect;
use crate::errors;

pub type Made<'py> = PyResult<Bound<'py, PyAny>>;

pub trait ToPython {
    fn to_python(self, py: Python<'_>) -> Made<'_>;
}

#[derive(Clone, Copy)]
pub struct Seconds(pub Duration);

impl FromPyObject<'_, '_> for Seconds {
    type Error = PyErr;

    fn extract(seconds: Borrowed<'_, '_, PyAny>) -> PyResult<Self> {
        let duration = Duration::try_from_secs_f64(seconds.extract()?);
        duration.map(Self).map_err(|error| PyValueError::new_err(error.to_string()))
    }
}

/// `disco_kv`, which has the classes of results and errors.
pub fn package(py: Python<'_>) -> PyResult<&Bound<'_, PyModule>> {
    static PACKAGE: PyOnceLock<Py<PyModule>> = PyOnceLock::new();
    Ok(PACKAGE.get_or_try_init(py, || py.import("disco_kv").map(Bound::unbind))?.bind(py))
}

macro_rules! as_they_are {
    ($($type:ty),*) => {$(
        impl ToPython for $type {
            fn to_python(self, py: Python<'_>) -> Made<'_> {
                self.into_bound_py_any(py)
            }
        }
    )*};
}

as_they_are!(bool, u32, u64, i64, f64, String, crate::handle::Handle, crate::transaction::Run);
as_they_are!(crate::ephemeral::Ephemeral, crate::lock::Lock, crate::mirror::Mirror, crate::watch::Events);

/// Each struct becomes the package's dataclass of the same name, with the same fields.
macro_rules! as_dataclasses {
    ($($type:ident { $($field:ident),* })*) => {$(
        impl ToPython for disco_client::$type {
            fn to_python(self, py: Python<'_>) -> Made<'_> {
                let fields = PyDict::new(py);
                $(fields.set_item(pyo3::intern!(py, stringify!($field)), self.$field.to_python(py)?)?;)*
                package(py)?.call_method(pyo3::intern!(py, stringify!($type)), (), Some(&fields))
            }
        }
    )*};
}

as_dataclasses! {
    Entry { key, value, version, ttl }
    Renewed { version, ttl }
    Applied { version, sums }
    Committed { reads, sums }
    Namespace { name, mode, prefix_len, batch_size, delimiter, segments, history }
    Status { cluster_id, healthy, servers, shards, shards_served, shards_moving, problems, warnings, format }
    ServerStatus { address, pid, master, shards, reachable, draining, conflicts, old_intents }
    NamespaceStats { name, keys, bytes, estimated, largest_shard, largest_shard_share, history, history_bytes }
    Location { routing_key, shard, server }
    Top { servers, shards, keys }
    ServerLoad { address, load, read_latency, write_latency }
    ShardLoad { shard, server, load }
    KeyLoad { namespace, key, shard, load }
    Load { reads_per_second, writes_per_second }
    Latency { p50, p99 }
}

impl ToPython for () {
    fn to_python(self, py: Python<'_>) -> Made<'_> {
        Ok(py.None().into_bound(py))
    }
}

impl ToPython for Bytes {
    fn to_python(self, py: Python<'_>) -> Made<'_> {
        Ok(PyBytes::new(py, &self).into_any())
    }
}

impl ToPython for Duration {
    fn to_python(self, py: Python<'_>) -> Made<'_> {
        self.as_secs_f64().to_python(py)
    }
}

impl ToPython for Version {
    fn to_python(self, py: Python<'_>) -> Made<'_> {
        u64::from(self).to_python(py)
    }
}

impl ToPython for disco_client::Mode {
    fn to_python(self, py: Python<'_>) -> Made<'_> {
        self.to_string().to_python(py)
    }
}

impl<T: ToPython> ToPython for Option<T> {
    fn to_python(self, py: Python<'_>) -> Made<'_> {
        self.map_or_else(|| ().to_python(py), |value| value.to_python(py))
    }
}

impl<T: ToPython> ToPython for Vec<T> {
    fn to_python(self, py: Python<'_>) -> Made<'_> {
        let items = self.into_iter().map(|item| item.to_python(py)).collect::<PyResult<Vec<_>>>()?;
        Ok(PyList::new(py, items)?.into_any())
    }
}

/// Of a call on many keys: a list of their results, or an error with the outcome of each.
pub struct Outcomes<T>(pub Effect, pub Vec<Result<T, Error>>);

impl<T: ToPython> ToPython for Outcomes<T> {
    fn to_python(self, py: Python<'_>) -> Made<'_> {
        match self.1.iter().find_map(|outcome| outcome.as_ref().err()).cloned() {
            Some(first) => Err(errors::of_many(py, self.0, self.1, &first)),
            None => self.1.into_iter().flatten().collect::<Vec<_>>().to_python(py),
        }
    }
}
