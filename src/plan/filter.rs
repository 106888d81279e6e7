//! A convolution's weights.

use crate::checkpoint::Tensor;
use crate::error::Result;

/// `[output][input][row][column]`, 1x1 or 3x3. Each backend packs it once, under its `id`.
#[derive(Clone)]
pub struct Filter {
    weights: Tensor,
    is_adjoint: bool,
}

impl Filter {
    /// A tensor of two or three dimensions is a 1x1 filter.
    pub fn new(weights: Tensor) -> Self {
        Self { weights, is_adjoint: false }
    }

    /// The filter that carries a gradient back: inputs and outputs swapped, and the taps reversed.
    pub fn adjoint(&self) -> Self {
        Self { weights: self.weights.clone(), is_adjoint: !self.is_adjoint }
    }

    pub fn is_adjoint(&self) -> bool {
        self.is_adjoint
    }

    pub fn id(&self) -> u64 {
        2 * self.weights.id() + u64::from(self.is_adjoint)
    }

    pub fn outputs(&self) -> usize {
        self.weights.shape()[usize::from(self.is_adjoint)]
    }

    pub fn inputs(&self) -> usize {
        self.weights.shape()[usize::from(!self.is_adjoint)]
    }

    pub fn taps(&self) -> usize {
        self.weights.shape()[2..].iter().product()
    }

    pub fn values(&self) -> Result<Vec<f32>> {
        let stored = self.weights.values()?;
        if !self.is_adjoint {
            return Ok(stored);
        }
        let (outputs, taps) = (self.outputs(), self.taps());
        let mut values = Vec::with_capacity(stored.len());
        for output in 0..outputs {
            for row in stored.chunks(outputs * taps) {
                values.extend(row[output * taps..][..taps].iter().rev());
            }
        }
        Ok(values)
    }
}
