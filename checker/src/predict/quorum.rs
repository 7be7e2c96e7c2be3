//! The closed forms: what follows from the sizes of quorums that are chosen at random.

/// N replicas, of which a read waits for R and a write for W.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[expect(missing_docs)]
pub struct Quorum {
    pub n: u32,
    pub r: u32,
    pub w: u32,
}

impl Quorum {
    /// Whether every read quorum meets every write quorum.
    pub fn is_strict(self) -> bool {
        self.r + self.w > self.n
    }

    /// The chance that a read misses all of `holders` replicas: C(N − holders, R) / C(N, R).
    pub(super) fn misses(self, holders: u32) -> f64 {
        let others = self.n - holders;
        (0..self.r).map(|taken| f64::from(others.saturating_sub(taken)) / f64::from(self.n - taken)).product()
    }

    /// The chance that a read returns one of the last `versions` writes, if none spreads past its quorum.
    pub(super) fn within(self, versions: f64) -> f64 {
        1.0 - self.misses(self.w).powf(versions)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn agrees_with_counting_every_read_quorum() {
        for (n, r, w) in (1..=7).flat_map(|n| (1..=n).flat_map(move |r| (1..=n).map(move |w| (n, r, w)))) {
            let reads: Vec<u32> = (0..1 << n).filter(|set: &u32| set.count_ones() == r).collect();
            let missing = reads.iter().filter(|set| set.trailing_zeros() >= w).count();
            let quorum = Quorum { n, r, w };
            assert!((quorum.misses(w) - missing as f64 / reads.len() as f64).abs() < 1e-12, "{quorum:?}");
            assert_eq!(quorum.is_strict(), missing == 0);
        }
    }
}
