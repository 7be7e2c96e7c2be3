//! Runs one client's connections, on whichever thread is waiting for them.
//!
//! Handing a call to another thread and back takes about as long as the call. So the runtime is Tokio's
//! current-thread one, and a blocking caller drives it itself; of several callers, one at a time drives it for all.
//! A background thread drives it while nobody else does, which keeps routes fresh and connections alive, and serves
//! the `asyncio` client. It never needs the GIL, so locks are renewed and mirrors fed whatever Python is doing.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, RwLock, Weak};
use std::task::Poll;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{io, mem};

use disco_client::Trace;
use futures::future::BoxFuture;
use tokio::sync::{Notify, watch};

use crate::convert::Seconds;

/// How long the background thread keeps out of the way after a blocking call.
const REST: Duration = Duration::from_millis(50);
/// The same while something needs [`Attention`]. Taking turns that often costs the calls of a busy program a little.
const BRIEF_REST: Duration = Duration::from_millis(2);
/// How long a client that is closing waits for its locks and ephemeral keys to be removed. After that they expire.
const FAREWELL: Duration = Duration::from_secs(1);
/// Waking a core takes a good part of a call this quick. So after one, the next polls for its answer, for this long.
const SPIN: Duration = Duration::from_micros(150);

pub struct Runtime {
    /// `None` once closed. Calls are polled under the read lock, so none is sent after the trace has ended.
    executor: RwLock<Option<Arc<Executor>>>,
    background: Mutex<Option<JoinHandle<()>>>,
    attention: Attention,
    duties: watch::Sender<()>,
    pub trace: OnceLock<Trace>,
}

/// While a copy of it is held, the runtime is never left alone for long.
#[derive(Clone, Default)]
pub struct Attention(Arc<()>);

/// Work that a client gives time to finish before it closes.
pub struct Duty {
    pub runtime: Arc<Runtime>,
    dismissal: watch::Receiver<()>,
    _attention: Attention,
}

impl Duty {
    /// Resolves when it is time to finish.
    pub async fn dismissed(&mut self) {
        let _ = self.dismissal.changed().await;
    }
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
        let (driven, attention) = (executor.clone(), Attention::default());
        let needs = Arc::downgrade(&attention.0);
        let background =
            thread::Builder::new().name("disco-client".to_owned()).spawn(move || driven.drive(&needs))?;
        Ok(Arc::new(Self {
            executor: RwLock::new(Some(executor)),
            background: Mutex::new(Some(background)),
            attention,
            duties: watch::Sender::new(()),
            trace: OnceLock::new(),
        }))
    }

    pub fn attend(&self) -> Attention {
        let attention = self.attention.clone();
        // It may have begun a long rest.
        lock(&self.background).as_ref().inspect(|background| background.thread().unpark());
        attention
    }

    pub fn duty(self: &Arc<Self>) -> Duty {
        Duty { runtime: self.clone(), dismissal: self.duties.subscribe(), _attention: self.attend() }
    }

    /// Tells every [`Duty`] to finish. If there are any, it returns a wait for that.
    pub fn dismiss(&self) -> Option<impl Future<Output = ()> + use<>> {
        let duties = self.duties.clone();
        duties.send(()).ok()?;
        Some(async move { drop(tokio::time::timeout(FAREWELL, duties.closed()).await) })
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

    fn drive(&self, attention: &Weak<()>) {
        while !self.stopped.load(SeqCst) {
            self.tokio().block_on(self.leave.notified());
            // One copy is the runtime's own.
            thread::park_timeout(if attention.strong_count() > 1 { BRIEF_REST } else { REST });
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

/// `None` if the time runs out first. With no `wait` it never does.
pub async fn within<F: Future>(wait: Option<Seconds>, future: F) -> Option<F::Output> {
    match wait {
        Some(Seconds(wait)) => tokio::time::timeout(wait, future).await.ok(),
        None => Some(future.await),
    }
}

/// The standard library's locks, unlike `parking_lot`'s, share no table that a fork could leave half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
