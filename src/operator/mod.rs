//! The measurement `A` of each task, with its adjoint and its pseudo-inverse, as operations.

mod block_dct;
mod convolution;
mod damping;
mod degradation;
mod inpainting;
mod jpeg;
mod kernel;
mod published_blur;
mod spectral;
mod super_resolution;
mod task;

pub use degradation::{Degradation, Frame, Measurement};
#[cfg(test)]
pub use jpeg::IdealJpeg;
pub use kernel::Kernel;
pub use spectral::SpectralForm;
pub use task::Task;

use crate::plan::{Buffer, Direction, Plan, Shape};

/// An operator on pictures of one frame.
pub trait Operator {
    /// The buffers that hold what was observed of clean pictures of `shape`.
    fn observed_shapes(&self, shape: Shape) -> Vec<Shape> {
        vec![shape]
    }

    /// Appends `A x`.
    fn measure(&self, plan: &mut Plan, x: Buffer) -> Buffer;

    /// Appends `A x - A 0`.
    fn linear(&self, plan: &mut Plan, x: Buffer) -> Buffer {
        self.measure(plan, x)
    }

    /// The singular value decomposition, where [`Degradation::check_spectral`] allows.
    fn spectral_form(&self, _: &mut Plan) -> Option<SpectralForm> {
        None
    }

    /// Appends `y - A x`.
    fn residual(&self, plan: &mut Plan, observed: &[Buffer], x: Buffer) -> Buffer {
        let measured = self.measure(plan, x);
        plan.sum(&[(1.0, observed[0]), (-1.0, measured)])
    }

    /// `A^T r`, if `A` is linear or affine.
    fn adjoint(&self, plan: &mut Plan, r: Buffer) -> Option<Direction>;

    /// `A^T (A A^T + damping I)^-1 r`.
    fn pseudo_inverse(&self, plan: &mut Plan, r: Buffer, damping: f64) -> Direction;
}
