//! The faults that last a while.

use std::collections::BTreeMap;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trouble {
    CoordinatorCut,
    /// Requests arrive, and nothing comes back.
    CoordinatorMute,
    /// Requests and replies are lost, or arrive seconds late.
    CoordinatorFlaky,
    /// Reads and watches are behind.
    CoordinatorStale,
    MountSlow,
    MountHung,
    MountFailing,
    MountFull,
    /// The mount says that it has room, and syncs fail for lack of it.
    MountQuota,
    /// No file can be made in the folder of shard 0.
    FolderReadOnly,
    LocalFailing,
    /// Messages are lost, late or repeated.
    NetworkFlaky,
    /// Nothing that it sends to that server arrives.
    CannotReach(usize),
    /// Nothing that is sent to it arrives.
    Unreachable,
    /// A firewall refuses connections to it, just as its machine would if it were dead.
    Refusing,
    /// Single tasks pause at an await.
    Stalling,
}

#[derive(Default)]
pub struct Weather {
    ends: Mutex<BTreeMap<(usize, Trouble), Instant>>,
}

impl Weather {
    pub fn bring(&self, server: usize, trouble: Trouble, length: Duration) {
        self.ends.lock().insert((server, trouble), Instant::now() + length);
    }

    /// When the trouble ends, if the server has it.
    pub fn until(&self, server: usize, trouble: Trouble) -> Option<Instant> {
        self.ends.lock().get(&(server, trouble)).copied().filter(|&end| end > Instant::now())
    }

    pub fn has(&self, server: usize, trouble: Trouble) -> bool {
        self.until(server, trouble).is_some()
    }

    pub fn clear(&self) {
        self.ends.lock().clear();
    }
}
