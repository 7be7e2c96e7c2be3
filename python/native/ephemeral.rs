//! A key that lives as long as its process.

use std::time::Duration;

use futures::TryFutureExt;
use pyo3::prelude::*;

use crate::call::Call;
use crate::fork::LeakedInChild;
use crate::kept::Kept;
use crate::runtime::Duty;

#[pyclass(frozen, module = "disco_kv._native")]
pub struct Ephemeral(LeakedInChild<Kept<disco_client::Ephemeral>>);

impl Ephemeral {
    pub fn new(duty: Duty, key: disco_client::Ephemeral, ttl: Duration) -> Self {
        Self(Kept::start(duty, key, ttl, |key| key.delete().map_ok(|()| true)))
    }
}

#[pymethods]
impl Ephemeral {
    fn delete(&self) -> Call {
        self.0.give_up()
    }
}
