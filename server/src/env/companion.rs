//! The process that outlives a server, to have it evicted at once (I18).

use std::fmt;
use std::sync::Arc;

use disco_proto::ids::IncarnationId;

/// A server without one is replaced when its lease is out, or when it is started again.
#[derive(Clone, Default)]
pub struct Companion(Option<Arc<dyn Fn(Option<IncarnationId>) + Send + Sync>>);

impl Companion {
    /// `tell` must not block.
    pub fn new(tell: impl Fn(Option<IncarnationId>) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(tell)))
    }

    /// Says whom to evict when this process is gone.
    pub fn tell(&self, incarnation: Option<IncarnationId>) {
        self.0.iter().for_each(|tell| tell(incarnation));
    }
}

impl fmt::Debug for Companion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Companion").field(&self.0.is_some()).finish()
    }
}
