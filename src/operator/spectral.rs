//! Operators of the form `X -> U (G * (V^T X V)) U^T`, with orthogonal `U` and `V`.

use crate::plan::{Buffer, Plan, SeparableMap, Shape};

/// The dense transforms cost more for each pixel as the side grows.
pub const MAX_SIDE: usize = 1024;

pub struct Spectral {
    /// `V^T` on both axes.
    pub from_picture: SeparableMap,
    /// `U^T` on both axes.
    pub from_measurement: SeparableMap,
    /// One plane, or one for each colour.
    pub gains: Vec<f64>,
}

impl Spectral {
    pub fn forward(&self, plan: &mut Plan, x: Buffer) -> Buffer {
        self.filter(plan, x, &self.from_picture, &self.from_measurement, |gain| gain)
    }

    pub fn adjoint(&self, plan: &mut Plan, r: Buffer) -> Buffer {
        self.filter(plan, r, &self.from_measurement, &self.from_picture, |gain| gain)
    }

    pub fn pseudo_inverse(&self, plan: &mut Plan, r: Buffer, damping: f64) -> Buffer {
        self.filter(plan, r, &self.from_measurement, &self.from_picture, |gain| {
            gain / (gain * gain + damping)
        })
    }

    fn filter(
        &self,
        plan: &mut Plan,
        input: Buffer,
        into: &SeparableMap,
        out_of: &SeparableMap,
        factor: impl Fn(f64) -> f64,
    ) -> Buffer {
        let spectrum = plan.apply(into, input);
        let shape = Shape {
            batch: 1,
            channels: self.gains.len() / spectrum.shape.pixels(),
            ..spectrum.shape
        };
        let factors = plan.constant(shape, self.gains.iter().map(|&gain| factor(gain) as f32));
        let filtered = plan.times(spectrum, factors);
        plan.apply(&out_of.transposed(), filtered)
    }
}
