//! Hiding a hole: `A x = known * x`.

use super::{Operator, SpectralForm, damping};
use crate::plan::{Band, Buffer, Direction, Finish, Plan, SeparableMap};

pub struct Inpainting {
    /// One plane: 0 in the hole, and 1 elsewhere.
    pub known: Buffer,
}

impl Operator for Inpainting {
    fn spectral_form(&self, _: &mut Plan) -> Option<SpectralForm> {
        let identity =
            SeparableMap::from_sizes(self.known.shape.height, self.known.shape.width, |size| {
                Band::selection(size, size, |at| at)
            });
        Some(SpectralForm {
            from_picture: identity.clone(),
            from_measurement: identity,
            gains: self.known,
        })
    }
    fn measure(&self, plan: &mut Plan, x: Buffer) -> Buffer {
        plan.times(x, self.known)
    }

    /// The measurement may hold anything in the hole.
    fn residual(&self, plan: &mut Plan, observed: &[Buffer], x: Buffer) -> Buffer {
        plan.combine(&[(1.0, observed[0]), (-1.0, x)], 0.0, Finish::Times(self.known))
    }

    fn adjoint(&self, plan: &mut Plan, r: Buffer) -> Option<Direction> {
        Some(self.measure(plan, r).into())
    }

    fn pseudo_inverse(&self, plan: &mut Plan, r: Buffer, damping: f64) -> Direction {
        let masked = self.measure(plan, r);
        damping::shrink(plan, masked, damping).into()
    }
}

/// Whether each pixel lies outside the middle half of either axis.
pub fn outside_centre(height: usize, width: usize) -> Vec<f32> {
    let is_central = |at: usize, size: usize| (size / 4..size - size.div_ceil(4)).contains(&at);
    (0..height * width)
        .map(|at| f32::from(!(is_central(at / width, height) && is_central(at % width, width))))
        .collect()
}
