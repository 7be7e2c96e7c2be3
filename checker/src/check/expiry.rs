//! Names a violation in which a key's lifetime has a part.

use crate::history::ABSENT;
use crate::history::access::{Access, Role};
use crate::report::{Kind, Violation};

/// `part` holds the accesses of its witness.
pub fn name(violation: Violation, part: &[Access]) -> Violation {
    let shows_absence = |test: &&Access| match test.role {
        _ if test.writes() || test.optional => false,
        // The event of a delete.
        Role::Equals if test.has_version => false,
        Role::Equals | Role::Present => (test.value == ABSENT) != test.negated,
        _ => true,
    };
    for gone in part.iter().filter(shows_absence) {
        let of_key = || part.iter().filter(|access| access.key == gone.key);
        if gone.role != Role::Overdue && !of_key().any(Access::sets_lifetime) {
            continue;
        }
        let shows_presence = |test: &&Access| {
            !test.writes()
                && !test.optional
                && test.negated == (test.value == ABSENT)
                && matches!(test.role, Role::Equals | Role::Present)
        };
        if of_key().filter(shows_presence).any(|test| test.start > gone.end) {
            return violation.named(Kind::CameBack, "the key was there again after it had expired");
        }
        if gone.role == Role::Overdue || of_key().filter_map(Access::expiry).any(|expiry| gone.end < expiry) {
            return violation.named(Kind::ExpiredEarly, "the key was gone before its lifetime was over");
        }
    }
    violation
}
