//! One run of the function of a transaction.

use std::sync::Arc;

use disco_client::TransactionHandle;
use pyo3::prelude::*;

use crate::call::{Call, Effect};
use crate::convert::Seconds;
use crate::errors;
use crate::fork::LeakedInChild;
use crate::runtime::Runtime;

#[pyclass(frozen, module = "disco_kv._native")]
pub struct Run(LeakedInChild<(Arc<Runtime>, TransactionHandle)>);

impl Run {
    pub fn new(runtime: Arc<Runtime>, handle: TransactionHandle) -> Self {
        Self(LeakedInChild::new((runtime, handle)))
    }
}

#[pymethods]
impl Run {
    fn get(&self, key: &[u8]) -> Call {
        let ((runtime, handle), key) = ((*self.0).clone(), key.to_vec());
        Call::new(&runtime, Effect::Reads, async move { handle.get(key).await })
    }

    /// With no value, it deletes the key.
    fn write(&self, py: Python<'_>, key: &[u8], value: Option<&[u8]>, ttl: Option<Seconds>) -> PyResult<()> {
        let (_, handle) = &*self.0;
        let written = match (value, ttl) {
            (Some(value), Some(Seconds(ttl))) => handle.put_with_ttl(key, value, ttl),
            (Some(value), None) => handle.put(key, value),
            (None, _) => handle.delete(key),
        };
        written.map_err(|error| errors::raise(py, &error))
    }

    /// Gives the next run, or nothing if this one stands.
    fn end(&self, keep_writes: bool) -> Call {
        let (runtime, handle) = (*self.0).clone();
        Call::new(&self.0.0, if keep_writes { Effect::Writes } else { Effect::Reads }, async move {
            Ok(handle.end(keep_writes).await?.map(|next| Self::new(runtime, next)))
        })
    }
}
