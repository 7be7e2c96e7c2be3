//! Prints a table of nanoseconds for an operation, at two sizes that show whether a cost grows with the size.
//!
//! With `-- --quick` the sizes are a hundredth, to see that a benchmark runs.

use std::time::{Duration, Instant};

/// The quickest counts, since a busy machine only ever adds time.
const TRIES: usize = 3;

/// For each of `N` operations: how long `size` of them took.
pub fn table<const N: usize>(
    title: &str,
    operations: [&str; N],
    size: usize,
    mut measure: impl FnMut(usize) -> [Duration; N],
) {
    let size = if std::env::args().any(|arg| arg == "--quick") { size.div_ceil(100) } else { size };
    let sizes = [size, size * 10];
    let tries =
        sizes.map(|size| [(); TRIES].map(|()| measure(size).map(|took| took.as_nanos() / size as u128)));
    println!("\n{:<44}{:>12}{:>12}", format!("{title}, ns for each of"), sizes[0], sizes[1]);
    for (at, operation) in operations.into_iter().enumerate() {
        let [few, many] = tries.map(|tries| tries.iter().map(|nanos| nanos[at]).min().unwrap_or_default());
        println!("  {operation:<42}{few:>12}{many:>12}");
    }
}

pub fn time(work: impl FnOnce()) -> Duration {
    let start = Instant::now();
    work();
    start.elapsed()
}
