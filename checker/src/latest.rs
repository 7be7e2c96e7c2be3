//! An index of spans of time.

/// Answers: among items whose first time is at most this, which has the latest second time?
pub struct Latest<T>(Vec<(i64, i64, T)>);

impl<T: Copy> Latest<T> {
    pub fn new(items: impl Iterator<Item = (i64, i64, T)>) -> Self {
        let mut items: Vec<_> = items.collect();
        items.sort_unstable_by_key(|item| item.0);
        for at in 1..items.len() {
            if items[at].1 < items[at - 1].1 {
                (items[at].1, items[at].2) = (items[at - 1].1, items[at - 1].2);
            }
        }
        Self(items)
    }

    pub fn count_by(&self, time: i64) -> usize {
        self.0.partition_point(|item| item.0 <= time)
    }

    pub fn by(&self, time: i64) -> Option<(i64, T)> {
        self.0[..self.count_by(time)].last().map(|&(_, latest, item)| (latest, item))
    }

    pub fn reaches(&self, by: i64, since: i64) -> bool {
        self.by(by).is_some_and(|(latest, _)| latest >= since)
    }
}
