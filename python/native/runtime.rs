//! Runs one client's connections, on whichever thread is waiting for them.
//!
//! Handing a call to another thread and back takes about as long as the call. So the runtime is Tokio's
//! current-thread one, and a blocking caller drives it itself; of several callers, one at a time drives it for all.
//! A background thread drives it while nobody else does, which keeps routes fresh and connections alive, and serves
//! the `asyncio` client.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, RwLock};
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem};

use disco_client::Trace;
use futures::future::BoxFuture;
use tokio::sync::Notify;

/// How long the background thread keeps out of the way after a blocking call.
const REST: Duration = Duration::from_millis(50);
/// Waking a core takes a good part of a call this quick. So after one, the next polls for its answer, for this long.
const SPIN: Duration = Duration::from_micros(150);

pub struct Runtime {
    /// `None` once closed. Calls are polled under the read lock, so none is sent after the trace has ended.
    executor: RwLock<Option<Arc<Executor>>>,
    background: Mutex<Option<JoinHandle<()>>>,
    pub trace: OnceLock<Trace>,
}

struct Executor {
    /// Only `drop` takes it.
    tokio: Option<tokio::runtime::Runtime>,
    /// Tells the background thread to stop driving.
    leave: Notify,
    resting: AtomicBool,
    was_quick: AtomicBool,
    stopped: AtomicBool,
}

impl Runtime {
    pub fn start() -> io::Result<Arc<Self>> {
        let executor = Arc::new(Executor {
            tokio: Some(tokio::runtime::Builder::new_current_thread().enable_all().build()?),
            leave: Notify::new(),
            resting: AtomicBool::new(false),
            was_quick: AtomicBool::new(false),
            stopped: AtomicBool::new(false),
        });
        let driven = executor.clone();
        let background =
            thread::Builder::new().name("disco-client".to_owned()).spawn(move || driven.drive())?;
        Ok(Arc::new(Self {
            executor: RwLock::new(Some(executor)),
            background: Mutex::new(Some(background)),
            trace: OnceLock::new(),
        }))
    }

    /// Drives the runtime on this thread until `future` ends, or for `limit`. `Ready(None)` means that it is closed.
    pub fn run_for<F: Future>(&self, limit: Duration, future: F) -> Poll<Option<F::Output>> {
        let Some(executor) = self.executor() else { return Poll::Ready(None) };
        if !executor.resting.swap(true, SeqCst) {
            executor.leave.notify_one();
        }
        let limited = async { tokio::time::timeout(limit, self.while_open(future)).await };
        let (mut limited, started) = (pin!(limited), Instant::now());
        // Whoever overlaps with another caller leaves the cores to it.
        let may_spin = executor.was_quick.swap(false, SeqCst);
        let result = executor.tokio().block_on(async {
            while may_spin && started.elapsed() < SPIN {
                if let Poll::Ready(result) = futures::poll!(&mut limited) {
                    return result;
                }
                tokio::task::yield_now().await;
            }
            limited.await
        });
        executor.was_quick.store(started.elapsed() < SPIN, SeqCst);
        result.map_or(Poll::Pending, Poll::Ready)
    }

    /// Runs futures in the background. Closing the runtime drops them.
    ///
    /// A spawn from outside wakes the runtime's thread, which would then send each call by itself. So there is only one.
    pub fn spawn_all(self: &Arc<Self>, futures: Vec<BoxFuture<'static, ()>>) {
        let (Some(executor), runtime) = (self.executor(), self.clone()) else { return };
        executor.tokio().spawn(async move {
            for future in futures {
                let runtime = runtime.clone();
                tokio::spawn(async move { runtime.while_open(future).await });
            }
        });
    }

    /// Ends every call and connection, and the trace. Returns the error that stopped the recording, once.
    pub fn close(&self) -> io::Result<()> {
        let mut open = self.executor.write().unwrap_or_else(PoisonError::into_inner);
        let traced = self.trace.get().map_or(Ok(()), Trace::close);
        let executor = open.take();
        drop(open);
        if let Some(background) = executor.and_then(|executor| self.stop(&executor)) {
            let _ = background.join();
        }
        traced
    }

    fn stop(&self, executor: &Executor) -> Option<JoinHandle<()>> {
        executor.stopped.store(true, SeqCst);
        executor.leave.notify_one();
        lock(&self.background).take().inspect(|background| background.thread().unpark())
    }

    fn executor(&self) -> Option<Arc<Executor>> {
        self.executor.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    async fn while_open<F: Future>(&self, future: F) -> Option<F::Output> {
        let mut future = pin!(future);
        poll_fn(|context| {
            let open = self.executor.read().unwrap_or_else(PoisonError::into_inner);
            if open.is_some() { future.as_mut().poll(context).map(Some) } else { Poll::Ready(None) }
        })
        .await
    }
}

impl Drop for Runtime {
    /// This may be the background thread, so it is not joined.
    fn drop(&mut self) {
        self.executor().inspect(|executor| drop(self.stop(executor)));
    }
}

impl Executor {
    fn tokio(&self) -> &tokio::runtime::Runtime {
        self.tokio.as_ref().expect("only `drop` takes the runtime")
    }

    fn drive(&self) {
        while !self.stopped.load(SeqCst) {
            self.tokio().block_on(self.leave.notified());
            thread::park_timeout(REST);
            self.resting.store(false, SeqCst);
        }
    }
}

impl Drop for Executor {
    /// A plain drop would wait for any name that is being resolved.
    fn drop(&mut self) {
        if let Some(tokio) = mem::take(&mut self.tokio) {
            tokio.shutdown_background();
        }
    }
}

/// The standard library's locks, unlike `parking_lot`'s, share no table that a fork could leave half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
