//! Matches each read to its write, by value, or by version where a value repeats.

use hashbrown::HashMap;

use crate::history::access::{Access, FIRST_ADDED, Life, Register, Role};
use crate::history::{EARLIEST, NEVER, ValueId};

/// The cluster of a read whose value nobody wrote.
pub const NO_WRITE: u32 = u32::MAX;
const REPEATED: u32 = u32::MAX - 1;

/// Why a key has no measure. Mostly its reads cannot each be matched to one write.
#[derive(Clone, Copy, Debug)]
pub enum Unmeasurable {
    Repeats(ValueId),
    /// With an operation that tests the key, or both reads and writes it.
    Conditions(u32),
    /// An early read may have seen an equal value from before the trace.
    UnknownStart,
    Appends,
    Adds,
    RangeDeletes,
    KeysOnly,
    Lifetimes,
    /// A limit of the check was reached first.
    Unfinished,
}

#[derive(Clone, Copy)]
pub struct Cluster {
    /// The write, and its times.
    pub operation: u32,
    pub start: i64,
    pub end: i64,
    pub min: i64,
    pub max: i64,
    version: u64,
    has_version: bool,
    is_read: bool,
}

#[derive(Clone, Copy)]
pub struct Read {
    pub operation: u32,
    pub cluster: u32,
    pub start: i64,
    pub end: i64,
}

pub struct Clusters {
    /// The initial value, then the writes in the order of their starts.
    pub all: Vec<Cluster>,
    pub reads: Vec<Read>,
    /// Whether a cluster has two versions.
    mixed_versions: bool,
}

impl Cluster {
    fn new(write: &Access) -> Self {
        let Access { operation, start, end, version, has_version, .. } = *write;
        Self { operation, start, end, min: end, max: start, version, has_version, is_read: false }
    }
}

impl Clusters {
    pub fn of(register: &Register) -> Result<Self, Unmeasurable> {
        if register.expiry != NEVER {
            return Err(Unmeasurable::Lifetimes);
        }
        let (mut writes, mut before) = (1, None::<&Access>);
        for access in &register.accesses {
            // A transaction that reads a key and writes it does both at one moment, as with a condition.
            let follows_read = before.replace(access).is_some_and(|read| read.same_step(access));
            match access.role {
                _ if access.life == Life::Timed => return Err(Unmeasurable::Lifetimes),
                Role::Overdue => return Err(Unmeasurable::Lifetimes),
                Role::Number | Role::Add => return Err(Unmeasurable::Adds),
                Role::Clear | Role::LateClear => return Err(Unmeasurable::RangeDeletes),
                _ if access.condition && access.operation >= FIRST_ADDED => {
                    return Err(Unmeasurable::UnknownStart);
                }
                _ if access.condition => return Err(Unmeasurable::Conditions(access.operation)),
                Role::Append => return Err(Unmeasurable::Appends),
                Role::Present | Role::Counted => return Err(Unmeasurable::KeysOnly),
                Role::Put if follows_read => return Err(Unmeasurable::Conditions(access.operation)),
                Role::Put => writes += 1,
                Role::Equals => {}
            }
        }
        let mut all = Vec::with_capacity(writes);
        let initial = Access::new(FIRST_ADDED, 0, Role::Put, register.initial);
        all.push(Cluster::new(&Access { end: EARLIEST, ..initial }));
        let mut by_value = HashMap::with_capacity(writes);
        by_value.insert(register.initial, 0);
        let mut by_version = HashMap::new();
        for write in register.accesses.iter().filter(|access| access.writes()) {
            let cluster = all.len() as u32;
            all.push(Cluster::new(write));
            let Some(earlier) = by_value.insert(write.value, cluster) else { continue };
            by_value.insert(write.value, REPEATED);
            for cluster in
                [earlier, cluster].into_iter().filter(|&cluster| cluster != REPEATED && cluster != 0)
            {
                let Cluster { version, has_version, .. } = all[cluster as usize];
                if !has_version || by_version.insert((write.value, version), cluster).is_some() {
                    return Err(Unmeasurable::Repeats(write.value));
                }
            }
        }

        let reads = Vec::with_capacity(register.accesses.len() + 1 - writes);
        let mut clusters = Self { all, reads, mixed_versions: false };
        for read in register.accesses.iter().filter(|access| !access.writes()) {
            let cluster = match by_value.get(&read.value) {
                Some(&REPEATED) => {
                    *(read.version().and_then(|version| by_version.get(&(read.value, version))))
                        .ok_or(Unmeasurable::Repeats(read.value))?
                }
                found => found.copied().unwrap_or(NO_WRITE),
            };
            clusters.add_read(read, cluster);
        }
        Ok(clusters)
    }

    fn add_read(&mut self, read: &Access, cluster: u32) {
        self.reads.push(Read { operation: read.operation, cluster, start: read.start, end: read.end });
        let Some(cluster) = self.all.get_mut(cluster as usize) else { return };
        (cluster.min, cluster.max, cluster.is_read) =
            (cluster.min.min(read.end), cluster.max.max(read.start), true);
        if let Some(version) = read.version() {
            self.mixed_versions |= cluster.has_version && cluster.version != version;
            (cluster.version, cluster.has_version) = (version, true);
        }
    }

    /// The initial value counts only if it was read.
    pub fn values(&self) -> u64 {
        self.all.len() as u64 - u64::from(!self.all[0].is_read)
    }

    /// For an atomic key: whether it has no versions, or the order of its versions is a linearization.
    pub fn versions_agree(&self) -> bool {
        if !self.all.iter().any(|cluster| cluster.has_version) {
            return true;
        }
        // A write that never ended, and that nobody read, can go last or nowhere.
        let placed = || self.all.iter().filter(|cluster| cluster.min != NEVER || cluster.has_version);
        if self.mixed_versions || placed().skip(1).any(|cluster| !cluster.has_version) {
            return false;
        }
        let mut order: Vec<_> =
            placed().map(|c| (c.has_version.then_some(c.version), c.min, c.max)).collect();
        order.sort_unstable();
        let mut latest_start = EARLIEST;
        order.windows(2).all(|pair| {
            latest_start = latest_start.max(pair[0].2);
            pair[0].0 < pair[1].0 && latest_start <= pair[1].1 && pair[1].1 != EARLIEST
        })
    }
}
