//! Figures for each of the last few seconds.

use std::collections::VecDeque;

use disco_proto::timing::LOAD_WINDOW;
use tokio::time::Instant;

pub struct Window<T> {
    origin: Instant,
    /// By whole seconds since the origin, oldest first.
    seconds: VecDeque<(u64, T)>,
}

impl<T> Default for Window<T> {
    fn default() -> Self {
        Self { origin: Instant::now(), seconds: VecDeque::new() }
    }
}

impl<T: Default> Window<T> {
    /// The figures of the present second. Those that have left the window are dropped.
    pub fn current(&mut self) -> &mut T {
        let now = self.origin.elapsed().as_secs();
        if self.seconds.back().is_none_or(|(second, _)| *second != now) {
            self.seconds.retain(|(second, _)| second + LOAD_WINDOW.as_secs() > now);
            self.seconds.push_back((now, T::default()));
        }
        let last = self.seconds.len() - 1;
        &mut self.seconds[last].1
    }

    /// All figures in the window, and how many seconds they cover: at least one.
    pub fn all(&mut self) -> (impl Iterator<Item = &T>, f64) {
        self.current();
        let age = self.origin.elapsed();
        let first = (age.as_secs() + 1).saturating_sub(LOAD_WINDOW.as_secs());
        (self.seconds.iter().map(|(_, figures)| figures), (age.as_secs_f64() - first as f64).max(1.0))
    }
}
