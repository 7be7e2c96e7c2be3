//! Follows the value of a key that is added to.
//!
//! An add of unknown outcome makes values that no record names, so such a key's state holds its *text*: a number
//! for its bytes. Values that are no counter, and that no append could make one, are all alike and have no text.

use std::cell::RefCell;

use hashbrown::HashMap;

use super::problem::NONE;
use crate::history::counter::{self, COUNTER_BYTES};
use crate::history::interner::Interner;

#[derive(Default)]
pub struct Counters {
    /// It grows as the search goes on. With each text, the counter that it is.
    texts: RefCell<(Interner, Vec<Option<i64>>)>,
    /// The slots of the tested texts of each key.
    pub slots: HashMap<(u32, u32), u32>,
    amounts: Vec<i128>,
    amount_ids: HashMap<i128, u32>,
}

impl Counters {
    pub fn text(&self, bytes: &[u8]) -> u32 {
        if bytes.len() > COUNTER_BYTES || !bytes.iter().all(|byte| b"+-0123456789".contains(byte)) {
            return NONE;
        }
        let (texts, numbers) = &mut *self.texts.borrow_mut();
        let text = texts.intern(bytes);
        if text as usize == numbers.len() {
            numbers.push(counter::parse(bytes));
        }
        text
    }

    pub fn number(&self, text: u32) -> Option<i64> {
        *self.texts.borrow().1.get(text as usize)?
    }

    pub fn appended(&self, head: u32, tail: &[u8]) -> u32 {
        if head == NONE {
            return NONE;
        }
        let whole = [self.texts.borrow().0.get(head), tail].concat();
        self.text(&whole)
    }

    pub fn amount_id(&mut self, bytes: &[u8]) -> u32 {
        *self.amount_ids.entry(counter::amount(bytes)).or_insert_with_key(|&amount| {
            self.amounts.push(amount);
            self.amounts.len() as u32 - 1
        })
    }

    pub fn amount(&self, id: u32) -> i128 {
        self.amounts[id as usize]
    }
}
