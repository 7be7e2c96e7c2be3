//! A simulated figure, with its 95% confidence interval.

/// Standard deviations that hold 95% of a normal distribution.
pub const Z: f64 = 1.959_963_985;

/// A figure, and the ends of its 95% confidence interval.
#[derive(Clone, Copy, Debug, PartialEq)]
#[expect(missing_docs)]
pub struct Estimate {
    pub value: f64,
    pub low: f64,
    /// Infinite if the trials were too few to bound the figure.
    pub high: f64,
}

impl Estimate {
    pub(super) fn exact(value: f64) -> Self {
        Self { value, low: value, high: value }
    }

    /// Wilson's interval, which stays honest at shares near 0 and 1.
    pub(super) fn share(hits: u64, trials: u64) -> Self {
        let (n, value) = (trials as f64, hits as f64 / trials as f64);
        let middle = value + Z * Z / (2.0 * n);
        let reach = Z * (value * (1.0 - value) / n + Z * Z / (4.0 * n * n)).sqrt();
        let scale = 1.0 + Z * Z / n;
        Self {
            value,
            low: ((middle - reach) / scale).clamp(0.0, value),
            high: ((middle + reach) / scale).clamp(value, 1.0),
        }
    }

    /// `rising` must never fall.
    pub(super) fn map(self, rising: impl Fn(f64) -> f64) -> Self {
        Self { value: rising(self.value), low: rising(self.low), high: rising(self.high) }
    }
}
