//! What a forked child must leave alone.

use std::ops::Deref;
use std::{mem, process};

/// A value that only the process that made it drops.
///
/// A child shares its parent's epoll instance, so dropping a socket there would deafen the parent. It also lacks the
/// parent's other threads, and would wait for ever to join them or to take their locks.
pub struct LeakedInChild<T> {
    value: Option<T>,
    process: u32,
}

impl<T> LeakedInChild<T> {
    pub fn new(value: T) -> Self {
        Self { value: Some(value), process: process::id() }
    }

    pub fn is_inherited(&self) -> bool {
        self.process != process::id()
    }
}

impl<T> Deref for LeakedInChild<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("only `drop` takes the value")
    }
}

impl<T> Drop for LeakedInChild<T> {
    fn drop(&mut self) {
        if self.is_inherited() {
            mem::forget(self.value.take());
        }
    }
}
