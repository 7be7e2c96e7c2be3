//! Transactions: the two-phase commit that a home's owner drives (I16). `docs/internals/transactions.md` explains it.

mod drive;
mod plan;
mod settle;
mod step;

pub(super) use self::drive::bytes_to_drive;
pub(super) use self::step::fetch_for_step;
