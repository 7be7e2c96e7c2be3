//! A limit on allocation. libFuzzer's own needs a sanitizer, and stable Rust has none.

use std::alloc::System;

use cap::Cap;

const LIMIT_BYTES: usize = 256 << 20;

#[global_allocator]
static ALLOCATOR: Cap<System> = Cap::new(System, usize::MAX);

/// From now on, the process aborts when it asks for more, even if it never touches the memory.
pub fn limit_allocation() {
    ALLOCATOR.set_limit(LIMIT_BYTES).expect("little is allocated before the first input");
}
