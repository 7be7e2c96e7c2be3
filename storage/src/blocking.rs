//! Where work that waits for a disk runs.

use tokio::runtime::{Handle, RuntimeFlavor};

/// A tenth of the share of a thread that competes with it.
const GENTLE_NICENESS: i32 = 10;

#[derive(Clone, Copy, Debug)]
pub enum Blocking {
    /// On the runtime's pool of blocking threads.
    Pool,
    /// In the calling task, which keeps a simulation deterministic.
    Inline,
}

impl Blocking {
    pub async fn run<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> T {
        match self {
            Self::Inline => work(),
            Self::Pool => match tokio::task::spawn_blocking(work).await {
                Ok(result) => result,
                Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
                // The runtime is shutting down, and will drop the caller too.
                Err(_) => std::future::pending().await,
            },
        }
    }

    /// Gives this thread's other tasks to another thread. That saves a task with many short steps two waits for each.
    pub fn in_place<T>(self, work: impl FnOnce() -> T) -> T {
        match (self, Handle::current().runtime_flavor()) {
            (Self::Pool, RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
            _ => work(),
        }
    }

    /// From within [`run`](Self::run): does long work that gives way whenever requests need the processor.
    pub(crate) fn gently<T: Send>(self, work: impl Fn() -> T + Sync) -> T {
        // Elsewhere the priority is the whole process's.
        if matches!(self, Self::Inline) || !cfg!(target_os = "linux") {
            return work();
        }
        // On a thread of its own, since a thread cannot raise its priority again.
        std::thread::scope(|scope| {
            let lowered = || {
                let _ = rustix::process::nice(GENTLE_NICENESS);
                work()
            };
            match std::thread::Builder::new().name("disco-compact".into()).spawn_scoped(scope, lowered) {
                Ok(thread) => thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)),
                Err(_) => work(),
            }
        })
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use super::*;

    #[test]
    fn gentle_work_leaves_its_caller_as_it_was() {
        let niceness = || rustix::process::getpriority_process(None).unwrap();
        let before = niceness();
        assert_eq!(Blocking::Pool.gently(niceness), (before + GENTLE_NICENESS).min(19));
        assert_eq!(niceness(), before);
    }
}
