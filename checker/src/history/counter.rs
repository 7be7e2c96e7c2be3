//! Counters: values that are signed 64-bit decimals.

use super::{ABSENT, History, ValueId};

/// The longest counter, which is that of `i64::MIN`.
pub const COUNTER_BYTES: usize = 20;

pub fn parse(bytes: &[u8]) -> Option<i64> {
    str::from_utf8(bytes).ok().filter(|text| text.len() <= COUNTER_BYTES)?.parse().ok()
}

/// An amount is the total of a batch's adds to one key, so it may pass 64 bits.
pub fn amount(bytes: &[u8]) -> i128 {
    str::from_utf8(bytes).ok().and_then(|text| text.parse().ok()).unwrap_or(0)
}

/// `None` if the sum overflows.
pub fn sum(counter: i64, amount: i128) -> Option<i64> {
    i64::try_from(amount.checked_add(counter.into())?).ok()
}

impl History {
    /// What an add would find in `value`.
    pub(crate) fn counter(&self, value: ValueId) -> Option<i64> {
        if value == ABSENT { Some(0) } else { parse(self.value(value)) }
    }

    pub(crate) fn intern_number(&mut self, number: impl Into<i128>) -> ValueId {
        self.intern_value(number.into().to_string().as_bytes())
    }
}
