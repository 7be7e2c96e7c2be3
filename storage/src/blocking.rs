//! Where work that waits for a disk runs.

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
}
