//! A bridge's noise at each index, and the indices that a run visits.

use crate::checkpoint::{BridgeKind, Settings};

pub struct Schedule {
    t0: f64,
    t_end: f64,
    /// `gamma^2`: the variance gathered from the clean end.
    forward: Vec<f64>,
}

impl Schedule {
    pub fn new(settings: &Settings) -> Self {
        let BridgeKind::I2sb { beta_max } = settings.bridge;
        let count = settings.interval;
        let (low, high) = (1e-4_f64.sqrt(), (beta_max / count as f64).sqrt());
        let beta = |n: usize| {
            (low + (high - low) * n.min(count - 1 - n) as f64 / (count - 1) as f64).powi(2)
        };
        let running_sum = |sum: &mut f64, n| {
            *sum += beta(n);
            Some(*sum)
        };
        Self {
            t0: settings.t0,
            t_end: settings.t_end,
            forward: (0..count).scan(0.0, running_sum).collect(),
        }
    }

    /// The network's time input.
    pub fn time(&self, n: usize) -> f64 {
        let count = self.forward.len() as f64;
        (self.t0 + (self.t_end - self.t0) * n as f64 / (count - 1.0)) * count
    }

    /// The scale of the network's output.
    pub fn gamma(&self, n: usize) -> f64 {
        self.forward[n].sqrt()
    }

    /// The deviation of the state about its mean.
    #[cfg(test)]
    pub fn sigma(&self, n: usize) -> f64 {
        // Beta is symmetric, so the variance from the far end is the mirrored entry.
        let (forward, backward) = (self.forward[n], self.forward[self.forward.len() - 1 - n]);
        (forward * backward / (forward + backward)).sqrt()
    }
}

/// The `nfe + 1` indices from 0 to `interval - 1`. The stride is added up, not multiplied, because
/// its rounding errors decide the ties as they do in I2SB.
pub fn indices(interval: usize, nfe: usize) -> Vec<usize> {
    let stride = (interval - 1) as f64 / nfe as f64;
    let positions = std::iter::successors(Some(0.0_f64), |position| Some(position + stride));
    positions.take(nfe + 1).map(|position| position.round_ties_even() as usize).collect()
}
