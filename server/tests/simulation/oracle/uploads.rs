//! Follows the groups of logs in a bucket. One is synced once it has landed, and every group before it has too.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;
use disco_proto::ids::IncarnationId;
use disco_storage::layout;
use disco_storage::log::group::{self, Place};

use super::Oracle;
use super::records::segment_of;
use super::writes::Written;

#[derive(Default)]
pub struct Uploads {
    sent: BTreeMap<String, Bytes>,
    landed: BTreeSet<String>,
    logs: BTreeMap<IncarnationId, Log>,
}

#[derive(Default)]
struct Log {
    synced: Place,
    /// In order, with whether each has landed.
    unsynced: BTreeMap<Place, (Vec<Written>, bool)>,
}

/// `None` for a segment's first group, which is empty, and for all that is no group.
fn group_of(path: &str) -> Option<(IncarnationId, Place)> {
    let (at, number) = (segment_of(path)?, path.rsplit_once('/')?.1.parse().ok()?);
    (number > 0).then_some((at.log, Place { segment: at.segment, number }))
}

impl Oracle {
    /// Returns whether it has entries of a log, and is their first attempt.
    pub fn uploading(&mut self, pid: u32, path: &str, data: &Bytes) -> Result<bool, String> {
        if path.ends_with(".probe") {
            return Ok(false);
        }
        if let Some(before) = self.uploads.sent.insert(path.to_owned(), data.clone()) {
            ensure!(before == data, "I7: {path} is uploaded again with other bytes");
            return Ok(false);
        }
        self.records.check_creation(pid, path)?;
        let Some((id, place)) = group_of(path) else { return Ok(false) };
        let at = self.records.extend_log(path).expect("a group is in a segment");
        let group =
            group::parse(data.clone(), at, place.number).map_err(|flaw| format!("{path} is {flaw:?}"))?;
        let written = self.logging(at, &group.frames)?;
        let log = self.uploads.logs.entry(id).or_default();
        ensure!(group.header.durable <= log.synced, "I9: {path} calls a group durable that is not");
        log.unsynced.insert(place, (written, false));
        Ok(!group.frames.is_empty())
    }

    pub fn landed(&mut self, path: &str) {
        if !self.uploads.landed.insert(path.to_owned()) && path.starts_with(layout::LOGS) {
            self.trace.count("trimmed groups brought back", 1);
            return self.records.brought_back(path);
        }
        let Some((id, place)) = group_of(path) else { return };
        let log = self.uploads.logs.entry(id).or_default();
        self.trace.count("groups out of order", usize::from(log.unsynced.keys().next() != Some(&place)));
        log.unsynced.entry(place).and_modify(|(_, has_landed)| *has_landed = true);
        let mut synced = Vec::new();
        while let Some(first) = log.unsynced.first_entry().filter(|first| first.get().1) {
            log.synced = *first.key();
            synced.extend(first.remove().0);
        }
        self.synced(&synced);
    }
}
