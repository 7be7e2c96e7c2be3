//! Range: filters, then sorts, then limits, and counts regardless.

use std::cmp::Ordering;

use bytes::Bytes;
use prost::Message;

use super::Stop;
use super::answer::AnswerWriter;
use super::counts::Counting;
use super::keyspace::{KEY_OVERHEAD_BYTES, Keyspace, copy_of};
use crate::messages::commands::Error;
use crate::messages::range_request::{SortOrder, SortTarget};
use crate::messages::{KeyValue, RangeRequest, RangeResponse, span_of};

/// Their field in a RangeResponse.
const KVS: u8 = 2;

/// The keys that a range gives, chosen as they come in key order.
struct Selection<'a> {
    asked: &'a RangeRequest,
    limit: usize,
    kvs: Vec<KeyValue>,
    /// Takes the place of `kvs` where they need no sort, which saves a copy of each.
    answer: Option<&'a mut AnswerWriter>,
    taken: usize,
    last_key: Bytes,
    more: bool,
    /// The size of its keys.
    bytes: usize,
    most_bytes: usize,
}

impl Keyspace<'_> {
    /// A range by itself. If it has a limit and is too large, it gives fewer keys, and says that there are more.
    pub(super) fn page(&self, asked: &RangeRequest) -> Result<Bytes, Stop> {
        let mut answer = AnswerWriter::with_room(0);
        let rest = self.select(asked, Some(&mut answer))?;
        Ok(answer.finish(self.revision(), self.context.epoch, &rest))
    }

    /// A range within a Txn.
    pub(super) fn range(&self, asked: &RangeRequest) -> Result<RangeResponse, Stop> {
        self.select(asked, None)
    }

    /// Returns what it has not written to `answer`.
    fn select(&self, asked: &RangeRequest, answer: Option<&mut AnswerWriter>) -> Result<RangeResponse, Stop> {
        self.check_revision(asked.revision)?;
        let (span, revision) = (
            span_of(&asked.key, &asked.range_end),
            if asked.revision > 0 { asked.revision } else { self.base },
        );
        let counting = Counting::start(self.context, asked, revision, &span)?;
        let (mut selection, mut count) = (Selection::new(asked, answer), 0);
        for found in if asked.revision > 0 { self.at(&span, revision)? } else { self.latest(&span)? } {
            let (_, found) = found?;
            count += 1;
            if selection.looks_at(count) {
                match selection.offer(found, |bytes| self.context.rows.reserve(bytes)) {
                    Err(Stop::Refused(Error::AnswerTooLarge))
                        if asked.limit > 0 && selection.answer.is_some() =>
                    {
                        selection.more = true
                    }
                    other => other?,
                }
            } else if counting.known.is_some() {
                break;
            }
        }
        let count = counting.known.unwrap_or(count);
        counting.finish(count, selection.taken, selection.more.then_some(&selection.last_key));
        selection.sort();
        if asked.keys_only {
            selection.kvs.iter_mut().for_each(|kv| kv.value.clear());
        }
        Ok(RangeResponse { header: None, kvs: selection.kvs, more: selection.more, count: count as i64 })
    }
}

fn size_of(kv: &KeyValue) -> usize {
    kv.encoded_len() + KEY_OVERHEAD_BYTES
}

impl<'a> Selection<'a> {
    fn new(asked: &'a RangeRequest, answer: Option<&'a mut AnswerWriter>) -> Self {
        Self {
            asked,
            limit: usize::try_from(asked.limit).ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX),
            kvs: Vec::new(),
            answer: answer.filter(|_| asked.is_in_key_order()),
            taken: 0,
            last_key: Bytes::new(),
            more: false,
            bytes: 0,
            most_bytes: 0,
        }
    }

    /// Whether the range's key of this number, counted from 1, can matter.
    fn looks_at(&self, number: usize) -> bool {
        match self.asked.sort_order() {
            _ if self.asked.count_only => false,
            _ if self.asked.is_in_key_order() => !self.more,
            // With no order, etcd sorts only one key more than the limit.
            SortOrder::None if !self.asked.has_filters() => number - 1 <= self.limit,
            _ => true,
        }
    }

    fn offer(&mut self, mut kv: KeyValue, reserve: impl Fn(usize) -> Result<(), Stop>) -> Result<(), Stop> {
        let asked = self.asked;
        let is_within =
            |revision, least, most| (least == 0 || revision >= least) && (most == 0 || revision <= most);
        if !is_within(kv.mod_revision, asked.min_mod_revision, asked.max_mod_revision)
            || !is_within(kv.create_revision, asked.min_create_revision, asked.max_create_revision)
        {
            return Ok(());
        }
        if asked.is_in_key_order() && self.taken == self.limit {
            self.more = true;
            return Ok(());
        }
        if asked.keys_only && asked.sort_target() != SortTarget::Value {
            kv.value.clear();
        }
        let bytes = self.bytes + size_of(&kv);
        reserve(bytes.saturating_sub(self.most_bytes))?;
        (self.bytes, self.most_bytes) = (bytes, bytes.max(self.most_bytes));
        match &mut self.answer {
            Some(answer) => answer.append(KVS, &kv),
            None => self.kvs.push(copy_of(&kv)),
        }
        (self.taken, self.last_key) = (self.taken + 1, kv.key);
        if self.kvs.len() >= self.limit.saturating_mul(2) {
            self.sort();
        }
        Ok(())
    }

    /// Also applies the limit. Keys that tie stay in key order.
    fn sort(&mut self) {
        if self.asked.is_in_key_order() {
            return;
        }
        let (target, descends) = (self.asked.sort_target(), self.asked.sort_order() == SortOrder::Descend);
        self.kvs.sort_by(|a, b| if descends { compare(target, b, a) } else { compare(target, a, b) });
        self.more |= self.kvs.len() > self.limit;
        self.kvs.truncate(self.limit);
        self.bytes = self.kvs.iter().map(size_of).sum();
    }
}

fn compare(target: SortTarget, a: &KeyValue, b: &KeyValue) -> Ordering {
    match target {
        SortTarget::Key => a.key.cmp(&b.key),
        SortTarget::Version => a.version.cmp(&b.version),
        SortTarget::Create => a.create_revision.cmp(&b.create_revision),
        SortTarget::Mod => a.mod_revision.cmp(&b.mod_revision),
        SortTarget::Value => a.value.cmp(&b.value),
    }
}
