//! A convolution's weights.

use crate::checkpoint::Tensor;
use crate::error::Result;

/// `[output][input][row][column]`, 1x1 or 3x3. Each backend packs it once, under its `id`.
#[derive(Clone)]
pub struct Filter(Tensor);

impl Filter {
    /// A tensor of two or three dimensions is a 1x1 filter.
    pub fn new(weights: Tensor) -> Self {
        Self(weights)
    }

    pub fn id(&self) -> u64 {
        self.0.id()
    }

    pub fn outputs(&self) -> usize {
        self.0.shape()[0]
    }

    pub fn inputs(&self) -> usize {
        self.0.shape()[1]
    }

    pub fn taps(&self) -> usize {
        self.0.shape()[2..].iter().product()
    }

    pub fn values(&self) -> Result<Vec<f32>> {
        self.0.values()
    }
}
