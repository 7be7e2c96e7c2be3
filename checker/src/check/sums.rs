//! Orders the adds of a counter that has no versions, where it only ever moves one way.

use crate::history::access::{Access, Register, Role};
use crate::history::{History, counter};

/// Gives each add its distance from 0 as its version. The register is sorted, starts absent and lacks no write.
pub fn order_adds(register: &mut Register, history: &History) {
    let accesses = &mut register.accesses;
    if !accesses.iter().any(|access| access.role == Role::Number)
        || accesses.iter().any(|a| a.has_version || a.sets_lifetime())
    {
        return;
    }
    let number = |access: &Access| history.counter(access.value).map(i128::from);
    let direction = |step: &[Access]| match (step.iter().find(|a| a.role == Role::Number), step.last()?) {
        (_, add) if add.role == Role::Add => Some(counter::amount(add.bytes(history)).signum()),
        (Some(before), put) => Some((number(put)? - number(before)?).signum()),
        (None, _) => None,
    };
    let moves_only = |way| {
        let mut writes = accesses.chunk_by(Access::same_step).filter(|step| step.iter().any(Access::writes));
        writes.all(|step| direction(step) == Some(way))
    };
    if moves_only(1) || moves_only(-1) {
        for put in accesses.iter_mut().filter(|access| access.role == Role::Put) {
            *put = put.with_version(history.counter(put.value).map(i64::unsigned_abs));
        }
    }
}
