//! Sums and ranks of the figures that `top` shows.

use crate::v1::Load;

impl Load {
    pub fn total(self) -> f64 {
        self.reads_per_second + self.writes_per_second
    }

    pub fn add(&mut self, other: Self) {
        self.reads_per_second += other.reads_per_second;
        self.writes_per_second += other.writes_per_second;
    }

    /// Puts the busiest first, and keeps `count` of them. Equals keep their order.
    pub fn rank<T>(items: &mut Vec<T>, count: usize, load: impl Fn(&T) -> Option<Self>) {
        let total = |item: &T| load(item).map_or(-1.0, Self::total);
        items.sort_by(|a, b| total(b).total_cmp(&total(a)));
        items.truncate(count);
    }
}
