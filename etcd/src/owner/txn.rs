//! Txn. Every compare sees the keys as they were before it, and every operation sees the ones before itself.

use std::cmp::Ordering;

use super::Stop;
use super::check::require;
use super::keyspace::Keyspace;
use crate::messages::commands::Error;
use crate::messages::compare::{CompareResult, CompareTarget, TargetUnion};
use crate::messages::request_op::Request;
use crate::messages::response_op::Response;
use crate::messages::*;

/// The branches that a Txn takes.
#[derive(Default)]
struct Path<'a> {
    /// For it and each nested one, in the order in which they are reached.
    succeeded: Vec<bool>,
    puts: Vec<&'a PutRequest>,
    ranges: Vec<&'a RangeRequest>,
}

fn branch(txn: &TxnRequest, succeeded: bool) -> impl Iterator<Item = &Request> {
    let operations = if succeeded { &txn.success } else { &txn.failure };
    operations.iter().filter_map(|operation| operation.request.as_ref())
}

impl Keyspace<'_> {
    pub(super) fn txn(&mut self, txn: &TxnRequest) -> Result<TxnResponse, Stop> {
        let mut path = Path::default();
        self.choose(txn, &mut path)?;
        // Running it would find the same faults, but not in etcd's order.
        for put in path.puts {
            if put.ignore_value || put.ignore_lease {
                require(self.get(&put.key)?.is_some(), Error::KeyNotFound)?;
            }
            self.check_lease(put.lease)?;
        }
        for range in path.ranges {
            self.check_revision(range.revision)?;
            // Only here does etcd take a negative revision for an old one, and not for the present.
            require(range.revision == 0 || range.revision >= self.head.compacted, Error::Compacted)?;
        }
        self.run(txn, &mut path.succeeded.into_iter())
    }

    fn choose<'t>(&self, txn: &'t TxnRequest, path: &mut Path<'t>) -> Result<(), Stop> {
        let mut succeeded = true;
        for compare in &txn.compare {
            succeeded = succeeded && self.holds(compare)?;
        }
        path.succeeded.push(succeeded);
        for request in branch(txn, succeeded) {
            match request {
                Request::RequestRange(range) => path.ranges.push(range),
                Request::RequestPut(put) => path.puts.push(put),
                Request::RequestDeleteRange(_) => {}
                Request::RequestTxn(nested) => self.choose(nested, path)?,
            }
        }
        Ok(())
    }

    /// It must hold for every key of its range. If there is none, a key of zeros stands in, which has no value.
    fn holds(&self, compare: &Compare) -> Result<bool, Stop> {
        let mut is_empty = true;
        for found in self.at(&span_of(&compare.key, &compare.range_end), self.base)? {
            is_empty = false;
            if !holds_for(compare, &found?.1) {
                return Ok(false);
            }
        }
        Ok(!is_empty
            || (compare.target != CompareTarget::Value as i32 && holds_for(compare, &KeyValue::default())))
    }

    fn run(&mut self, txn: &TxnRequest, path: &mut impl Iterator<Item = bool>) -> Result<TxnResponse, Stop> {
        let mut answer = TxnResponse { succeeded: path.next() == Some(true), ..TxnResponse::default() };
        for request in branch(txn, answer.succeeded) {
            let mut response = match request {
                Request::RequestRange(range) => Response::ResponseRange(self.range(range)?),
                Request::RequestPut(put) => Response::ResponsePut(self.put(put)?),
                Request::RequestDeleteRange(delete) => {
                    Response::ResponseDeleteRange(self.delete_range(delete)?)
                }
                Request::RequestTxn(nested) => Response::ResponseTxn(self.run(nested, path)?),
            };
            let (header, revision) = match &mut response {
                Response::ResponseRange(range) => (&mut range.header, self.revision()),
                Response::ResponsePut(put) => (&mut put.header, self.revision()),
                Response::ResponseDeleteRange(delete) => (&mut delete.header, self.revision()),
                Response::ResponseTxn(nested) => (&mut nested.header, 0),
            };
            *header = Some(ResponseHeader { revision, ..ResponseHeader::default() });
            answer.responses.push(ResponseOp { response: Some(response) });
        }
        Ok(answer)
    }
}

/// An operand of another kind than the target counts as zero, and numbers that etcd does not know as it takes them.
fn holds_for(compare: &Compare, kv: &KeyValue) -> bool {
    use {CompareTarget as Target, TargetUnion as Operand};
    let order = match (Target::try_from(compare.target), &compare.target_union) {
        (Ok(Target::Version), Some(Operand::Version(number))) => kv.version.cmp(number),
        (Ok(Target::Create), Some(Operand::CreateRevision(number))) => kv.create_revision.cmp(number),
        (Ok(Target::Mod), Some(Operand::ModRevision(number))) => kv.mod_revision.cmp(number),
        (Ok(Target::Lease), Some(Operand::Lease(number))) => kv.lease.cmp(number),
        (Ok(Target::Value), Some(Operand::Value(value))) => kv.value.cmp(value),
        (Ok(Target::Version), _) => kv.version.cmp(&0),
        (Ok(Target::Create), _) => kv.create_revision.cmp(&0),
        (Ok(Target::Mod), _) => kv.mod_revision.cmp(&0),
        (Ok(Target::Lease), _) => kv.lease.cmp(&0),
        (Ok(Target::Value), _) => kv.value.len().cmp(&0),
        (Err(_), _) => Ordering::Equal,
    };
    match CompareResult::try_from(compare.result) {
        Ok(CompareResult::Equal) => order.is_eq(),
        Ok(CompareResult::NotEqual) => order.is_ne(),
        Ok(CompareResult::Greater) => order.is_gt(),
        Ok(CompareResult::Less) => order.is_lt(),
        Err(_) => true,
    }
}
