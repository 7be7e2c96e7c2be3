//! One call, which Python either waits for or starts.

use std::sync::{Arc, Mutex};
use std::task::Poll;
use std::time::Duration;

use disco_client::Error;
use futures::FutureExt;
use futures::future::{AbortHandle, BoxFuture, abortable};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::sync::oneshot;

use crate::convert::ToPython;
use crate::errors;
use crate::fork::LeakedInChild;
use crate::mailbox::{Mailbox, Notice};
use crate::runtime::{Runtime, lock};

/// How often a blocked call lets Python handle its signals.
const SIGNAL_INTERVAL: Duration = Duration::from_millis(50);

/// Makes a call's result, on a thread that may run Python code.
type Reply = Box<dyn for<'py> FnOnce(Python<'py>) -> PyResult<Bound<'py, PyAny>> + Send>;

/// Whether a call that is cut off may have changed something.
#[derive(Clone, Copy, PartialEq)]
pub enum Effect {
    Reads,
    Writes,
}

#[pyclass(frozen, module = "disco_kv._native")]
pub struct Call(LeakedInChild<State>);

struct State {
    runtime: Arc<Runtime>,
    effect: Effect,
    /// Until it begins.
    future: Mutex<Option<BoxFuture<'static, Reply>>>,
    /// Once it has been started in the background.
    task: Mutex<Option<(AbortHandle, oneshot::Receiver<Reply>)>>,
}

impl Call {
    pub fn new<T: ToPython + Send + 'static>(
        runtime: &Arc<Runtime>,
        effect: Effect,
        future: impl Future<Output = Result<T, Error>> + Send + 'static,
    ) -> Self {
        let trace = runtime.trace.get().cloned();
        let future = Box::pin(async move {
            let result = future.await;
            // A process that is killed then loses only its calls in flight. `close` reports an error in writing.
            if let Some(trace) = trace {
                let _ = trace.flush().await;
            }
            let reply: Reply =
                Box::new(|py| result.map_err(|error| errors::raise(py, &error))?.to_python(py));
            reply
        });
        let future = Mutex::new(Some(future as BoxFuture<'static, Reply>));
        Self(LeakedInChild::new(State { runtime: runtime.clone(), effect, future, task: Mutex::default() }))
    }

    fn begin(&self) -> PyResult<BoxFuture<'static, Reply>> {
        lock(&self.0.future).take().ok_or_else(|| PyRuntimeError::new_err("the call has begun already"))
    }

    fn task(&self, notice: Notice) -> PyResult<BoxFuture<'static, ()>> {
        let (future, (sender, reply)) = (self.begin()?, oneshot::channel());
        let (task, handle) = abortable(async move {
            drop(sender.send(future.await));
            drop(notice);
        });
        *lock(&self.0.task) = Some((handle, reply));
        Ok(task.map(drop).boxed())
    }

    fn end<'py>(&self, py: Python<'py>, reply: Option<Reply>) -> PyResult<Bound<'py, PyAny>> {
        reply.ok_or_else(|| errors::cut_off(py, self.0.effect, "the client is closed"))?(py)
    }
}

#[pymethods]
impl Call {
    /// Makes the call on this thread, without the GIL. An exception from a signal's handler abandons it.
    fn wait<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let mut future = self.begin()?;
        loop {
            if let Poll::Ready(reply) = py.detach(|| self.0.runtime.run_for(SIGNAL_INTERVAL, &mut future)) {
                return self.end(py, reply);
            }
            let handled = py.check_signals();
            // A handler may fork.
            if self.0.is_inherited() {
                std::mem::forget(future);
                return handled.and(Err(errors::cut_off(py, self.0.effect, "the call began before a fork")));
            }
            handled?;
        }
    }

    /// Makes calls in the background. However each ends, its number is then posted to `mailbox`.
    #[staticmethod]
    fn start_all(calls: Vec<(PyRef<'_, Self>, u64)>, mailbox: &Mailbox) -> PyResult<()> {
        for of_one_client in calls.chunk_by(|(a, _), (b, _)| Arc::ptr_eq(&a.0.runtime, &b.0.runtime)) {
            let tasks = of_one_client.iter().map(|(call, number)| call.task(mailbox.notice(*number)));
            of_one_client[0].0.0.runtime.spawn_all(tasks.collect::<PyResult<_>>()?);
        }
        Ok(())
    }

    /// What a started call came to, once its number has been posted.
    fn result<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let reply = lock(&self.0.task).take().and_then(|(_, mut reply)| reply.try_recv().ok());
        self.end(py, reply)
    }

    /// Abandons a started call, and drops any result: that may be a lock.
    fn cancel(&self) {
        if !self.0.is_inherited() {
            lock(&self.0.task).take().inspect(|(task, _)| task.abort());
        }
    }
}
