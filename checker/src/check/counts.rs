//! Bounds what a count can have found, and a range delete removed, by the times of each key's accesses.
//!
//! A key's *barrier* is the latest access that showed whether it was there, and was over before the call began.
//! During the call the key was as its barrier showed, or as some write left it that may have come after the barrier.

use hashbrown::HashMap;

use crate::budget::{Budget, Spent};
use crate::history::access::{Access, Life, Register, Role, widen};
use crate::history::splitter::Splitter;
use crate::history::{ABSENT, EARLIEST, History, KeyId, Range, RangeKind};
use crate::latest::Latest;
use crate::limits::ANSWER_WITNESS_KEYS;

/// When one key, which starts absent, may have been there.
pub struct Presence {
    /// By end and start, with what they showed and their operations.
    barriers: Latest<(bool, u32)>,
    /// By start and end: writes that leave the key there, and those that remove it.
    puts: Latest<()>,
    deletes: Latest<()>,
    /// By start and limit: range deletes of unknown outcome. A put that began past the limit ends their threat.
    late_clears: Latest<()>,
    /// By end and start: the puts that are certain, and all of `puts` and `deletes`.
    certain_puts: Latest<()>,
    ended: Latest<()>,
    /// By expiry and end: the puts with a lifetime. By end and start: the certain puts that set or clear one.
    expiries: Latest<()>,
    setters: Latest<()>,
}

/// What a key adds to the least and to the most that a call can report.
pub struct Share {
    pub certain: bool,
    pub possible: bool,
    /// The operation of its barrier.
    shown_by: Option<u32>,
}

impl Presence {
    /// `expiry` is that of a put that came before all of `accesses`.
    pub fn new<'a>(accesses: impl Iterator<Item = &'a Access> + Clone, expiry: i64) -> Self {
        let shows = |access: &&Access| !access.optional && !access.condition && access.role != Role::Counted;
        let barriers =
            accesses.clone().filter(shows).map(|a| (a.end, a.start, (a.value != ABSENT, a.operation)));
        let writes = || accesses.clone().filter(|access| access.writes() && access.role != Role::LateClear);
        let spans =
            |absent| writes().filter(move |a| (a.value == ABSENT) == absent).map(|a| (a.start, a.end, ()));
        let with_role = |role| accesses.clone().filter(move |access| access.role == role);
        let expiries = writes().filter_map(|put| Some((put.expiry()?, put.end, ())));
        let setters = with_role(Role::Put).filter(|put| !put.optional && put.life != Life::Kept);
        Self {
            expiries: Latest::new(expiries.chain([(expiry, EARLIEST, ())])),
            setters: Latest::new(setters.map(|put| (put.end, put.start, ()))),
            barriers: Latest::new(barriers),
            puts: Latest::new(spans(false)),
            deletes: Latest::new(spans(true)),
            late_clears: Latest::new(with_role(Role::LateClear).map(|a| (a.start, a.operand(), ()))),
            certain_puts: Latest::new(
                with_role(Role::Put).filter(|a| !a.optional).map(|a| (a.end, a.start, ())),
            ),
            ended: Latest::new(writes().map(|write| (write.end, write.start, ()))),
        }
    }

    /// For a call of this `kind` from `start` to `end`. A range delete must be among the key's accesses.
    pub fn share(&self, kind: RangeKind, start: i64, end: i64) -> Share {
        let before = start - 1;
        let barrier = self.barriers.by(before);
        let (since, was_there) = barrier.map_or((EARLIEST, false), |(since, (there, _))| (since, there));
        let is_threatened =
            self.late_clears.reaches(end, self.certain_puts.by(before).map_or(EARLIEST, |put| put.0));
        let may_expire = self.expiries.reaches(end, self.setters.by(before).map_or(EARLIEST, |put| put.0));
        let is_safe = if kind == RangeKind::Delete {
            let overlapping =
                self.puts.count_by(end) + self.deletes.count_by(end) - self.ended.count_by(before);
            overlapping == 1 && !self.deletes.reaches(before, since)
        } else {
            !self.deletes.reaches(end, since)
        };
        Share {
            certain: was_there && is_safe && !is_threatened && !may_expire,
            possible: was_there || self.puts.reaches(end, since),
            shown_by: barrier.map(|(_, (_, operation))| operation),
        }
    }
}

/// A count outside its bounds.
pub struct Miscount {
    pub too_high: bool,
    pub reason: String,
}

pub fn judge<'a>(range: &Range, shares: impl Iterator<Item = &'a Share>) -> Option<Miscount> {
    let count = range.count?;
    let add =
        |(least, most), share: &Share| (least + u64::from(share.certain), most + u64::from(share.possible));
    let (least, most) = shares.fold((0, 0), add);
    let too_high = count.keys > most;
    let bound = if too_high { format!("at most {most}") } else { format!("at least {least}") };
    let what = if range.kind == RangeKind::Delete { "for it to remove" } else { "to count" };
    (too_high || count.keys < least && !count.at_least)
        .then(|| Miscount { too_high, reason: format!("the keys {what} were {bound}") })
}

/// A miscount of an operation, with the keys that most plainly speak against it, and their barriers.
pub struct Found {
    pub end: i64,
    pub keys: Vec<KeyId>,
    pub operations: Vec<u32>,
    pub reason: String,
}

/// Every miscount that ended before `until`.
pub fn find(
    history: &History,
    splitter: &Splitter,
    registers: &[Register],
    until: i64,
    budget: &Budget,
) -> Result<Vec<Found>, Spent> {
    let (mut presences, mut found) = (HashMap::new(), Vec::new());
    for (number, operation) in (0..).zip(&history.operations) {
        let Some(range) = history.range_of(operation).filter(|range| range.count.is_some()) else { continue };
        budget.check()?;
        let (start, end) = widen(operation.start, operation.end, splitter.skew);
        if end >= until {
            continue;
        }
        let share = |key: KeyId| {
            let Register { accesses, expiry, .. } = &registers[key as usize];
            let presence = presences.entry(key).or_insert_with(|| Presence::new(accesses.iter(), *expiry));
            (key, presence.share(range.kind, start, end))
        };
        let shares: Vec<_> = splitter.covered_by(range).map(share).collect();
        if let Some(Miscount { too_high, reason }) = judge(range, shares.iter().map(|(_, share)| share)) {
            let against =
                shares.iter().filter(|(_, share)| if too_high { !share.possible } else { share.certain });
            let shown = against.filter_map(|(key, share)| Some((*key, share.shown_by?)));
            let (keys, mut operations): (_, Vec<_>) = shown.take(ANSWER_WITNESS_KEYS).unzip();
            operations.push(number);
            found.push(Found { end, keys, operations, reason });
        }
    }
    Ok(found)
}
