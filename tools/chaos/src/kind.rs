//! The faults that a run can be asked for.

macro_rules! kinds {
    ($($variant:ident = $name:literal, $about:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Kind {
            $(#[doc = $about] $variant,)*
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }

            pub fn about(self) -> &'static str {
                match self {
                    $(Self::$variant => $about,)*
                }
            }
        }
    };
}

kinds! {
    Kill = "kill", "Kill a server, and restart it",
    Wipe = "wipe", "Kill a server, and restart it with its local disk wiped",
    KillAll = "kill-all", "Kill every server at once",
    Freeze = "freeze", "Freeze a server, and thaw it",
    Join = "join", "Add a server for a while",
    Leave = "leave", "Stop a server cleanly for a while",
    CrashPoint = "crash-point", "Kill, freeze or power off a server at a named step of its work",
    Partition = "partition", "Part a server from clients, the master, other servers or the coordinator",
    OneWayPartition = "one-way-partition", "The same, losing what is sent in one direction",
    SlowDisk = "slow-disk", "Delay the calls to a server's mount or local disk",
    HungDisk = "hung-disk", "Hold the calls to either disk, or only its syncs, reads or closes",
    FullDisk = "full-disk", "Leave either disk with little room or quota, or none",
    FailingDisk = "failing-disk", "Fail the calls to either disk, or to one shard's folder",
    OpenFiles = "open-files", "Run a server out of file descriptors",
    PowerLoss = "power-loss", "Kill a server, drop what it has not synced, and tear its last write",
    BitFlip = "bit-flip", "Flip bits in a server's local tables",
    ClockJump = "clock-jump", "Set a server's wall clock forward or back (needs libfaketime)",
    ZooKeeperKill = "zk-kill", "Kill ZooKeeper's leader (implies --zookeeper)",
    ZooKeeperFreeze = "zk-freeze", "Freeze ZooKeeper's leader (implies --zookeeper)",
    S3Throttle = "s3-throttle", "Answer requests with 503 or 429 (this and the rest imply --store s3)",
    S3Errors = "s3-errors", "Answer requests with 500, 502 or 409, before or after the store has acted",
    S3Slow = "s3-slow", "Delay some requests or replies, so that others overtake them",
    S3LostReplies = "s3-lost-replies", "Lose replies after the store has acted, or cut them short",
    S3LateWrites = "s3-late-writes", "Fail some uploads and deletes, and carry them out later, in any order",
    S3Listings = "s3-listings", "Give listings in short pages, or in no order",
    S3Expired = "s3-expired", "Refuse the credentials as expired",
    S3Outage = "s3-outage", "Hold every request, or close every connection",
}

impl Kind {
    pub fn needs_ensemble(self) -> bool {
        matches!(self, Self::ZooKeeperKill | Self::ZooKeeperFreeze)
    }

    pub fn needs_bucket(self) -> bool {
        self.name().starts_with("s3-")
    }
}

/// A fault that happened, with times on the clock of traces.
#[derive(Clone, Debug)]
pub struct Injected {
    pub kind: Kind,
    /// The server that it lasts no longer than, for a fault inside a process.
    pub inside: Option<usize>,
    pub target: String,
    pub start: u64,
    pub end: u64,
}
