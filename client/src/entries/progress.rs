//! How far a range has come, and how it goes on after a break.
//!
//! An ordinary range goes on after its last key. A range that must be one snapshot is read again from its start:
//! if the keys and versions already delivered are still the same, they are part of the new snapshot too.

use bytes::Bytes;
use disco_proto::v1::{Entry, RangeRequest};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{Error, ErrorKind};

#[derive(Clone, Copy, Default, PartialEq)]
struct Digest {
    entries: u64,
    hash: u64,
}

impl Digest {
    fn add(&mut self, entry: &Entry) {
        self.entries += 1;
        self.hash = xxh3_64_with_seed(&entry.version.to_le_bytes(), xxh3_64_with_seed(&entry.key, self.hash));
    }
}

#[derive(Default)]
pub(super) struct Progress {
    pub one_snapshot: bool,
    /// The hash is kept only for one snapshot.
    delivered: Digest,
    last_key: Option<Bytes>,
    /// What has been read again since the last break, while that is less than was delivered.
    repeated: Option<Digest>,
}

impl Progress {
    pub fn delivered(&self) -> u64 {
        self.delivered.entries
    }

    /// The request for what is left of `range`.
    pub fn resume(&mut self, range: &RangeRequest) -> RangeRequest {
        let mut rest = range.clone();
        self.repeated = (self.one_snapshot && self.last_key.is_some()).then(Digest::default);
        if let Some(last_key) = self.last_key.as_ref().filter(|_| !self.one_snapshot) {
            rest.skip_through(last_key);
            rest.limit = rest.limit.saturating_sub(self.delivered());
        }
        rest
    }

    /// Returns the entries of `page` that have not been delivered before.
    pub fn advance(&mut self, mut page: Vec<Entry>) -> Result<Vec<Entry>, Error> {
        if let Some(repeated) = &mut self.repeated {
            let known = (self.delivered.entries - repeated.entries).min(page.len() as u64);
            page.drain(..known as usize).for_each(|entry| repeated.add(&entry));
            if *repeated == self.delivered {
                self.repeated = None;
            } else if repeated.entries == self.delivered.entries {
                return Err(changed());
            }
        }
        if self.one_snapshot {
            page.iter().for_each(|entry| self.delivered.add(entry));
        } else {
            self.delivered.entries += page.len() as u64;
        }
        if let Some(last) = page.last() {
            self.last_key = Some(last.key.clone());
        }
        Ok(page)
    }

    /// Checks that the range may end here.
    pub fn finish(&self) -> Result<(), Error> {
        if self.repeated.is_some() { Err(changed()) } else { Ok(()) }
    }
}

fn changed() -> Error {
    let message =
        "the range broke off and its keys have changed since, so it cannot be one snapshot; read it again";
    Error::new(ErrorKind::RangeChanged, message)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Range;

    fn entry(key: u8, version: u64) -> Entry {
        Entry { key: vec![key].into(), version, ..Entry::default() }
    }

    /// Reads in random pages with random breaks. After each break the store may have changed.
    fn read(
        random: &mut fastrand::Rng,
        one_snapshot: bool,
        range: &Range,
        store: &mut Vec<Entry>,
    ) -> Option<Vec<Entry>> {
        let (mut progress, mut read) = (Progress { one_snapshot, ..Progress::default() }, Vec::new());
        'attempts: while range.limit != Some(progress.delivered()) {
            let request = progress.resume(&range.request().unwrap());
            let limit = if request.limit == 0 { usize::MAX } else { request.limit as usize };
            let rest: Vec<_> = store
                .iter()
                .filter(|entry| request.span().contains(&entry.key))
                .take(limit)
                .cloned()
                .collect();
            for page in rest.chunks(random.usize(1..6)) {
                if random.u8(..6) == 0 {
                    let index = random.usize(..store.len());
                    match random.u8(..4) {
                        0 if one_snapshot => store[index].version += 1,
                        1 if one_snapshot => store.truncate(index + 1),
                        _ => {}
                    }
                    continue 'attempts;
                }
                let Ok(new) = progress.advance(page.to_vec()) else {
                    assert!(!store.starts_with(&read), "an unchanged range was refused");
                    return None;
                };
                read.extend(new);
            }
            return progress.finish().ok().map(|()| read);
        }
        Some(read)
    }

    #[test]
    fn a_broken_range_gives_every_key_once_and_a_snapshot_stays_one() {
        let mut refused = 0;
        for seed in 0..2_000 {
            let mut random = fastrand::Rng::with_seed(seed);
            let mut store: Vec<_> = (0..30).map(|key| entry(key, 1)).collect();
            let (limit, reverse) = (random.bool().then(|| random.u64(..40)), random.bool());
            let range = Range { limit, reverse, ..Range::prefix("") };
            if reverse {
                store.reverse();
            }
            let one_snapshot = random.bool();
            match read(&mut random, one_snapshot, &range, &mut store) {
                Some(read) => {
                    store.truncate(range.limit.map_or(usize::MAX, |limit| limit as usize));
                    assert_eq!(read, store, "seed {seed}");
                }
                None => refused += 1,
            }
        }
        assert!((50..1_000).contains(&refused), "{refused} ranges were refused");
    }
}
