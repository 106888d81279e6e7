//! The measurement `A` of each task, with its adjoint and its pseudo-inverse, as operations.

mod super_resolution;
mod task;

pub use super_resolution::Reduction;
pub use task::Task;

use crate::plan::{Buffer, Direction, Plan};

/// An operator on pictures of one size.
pub trait Operator {
    /// Appends `A x`.
    fn measure(&self, plan: &mut Plan, x: Buffer) -> Buffer;

    /// Appends `y - A x`.
    fn residual(&self, plan: &mut Plan, y: Buffer, x: Buffer) -> Buffer;

    /// `A^T r`.
    fn adjoint(&self, plan: &mut Plan, r: Buffer) -> Direction;

    /// `A^+ r`.
    fn pseudo_inverse(&self, plan: &mut Plan, r: Buffer) -> Direction;
}

/// The operator of `task` on clean pictures of this size.
pub fn for_task(task: Task, height: usize, width: usize) -> Box<dyn Operator> {
    match task {
        Task::Sr4xBicubic => Box::new(Reduction::bicubic(height, width)),
        Task::Sr4xPool => Box::new(Reduction::pool(height, width)),
    }
}

/// Repeats each value of `planes`, whose rows have `width` values, `scale` times both ways.
pub fn enlarge(planes: &[f32], width: usize, scale: usize) -> Vec<f32> {
    let enlarge_row = |row: &[f32]| {
        let wide: Vec<f32> =
            row.iter().flat_map(|&value| std::iter::repeat_n(value, scale)).collect();
        wide.repeat(scale)
    };
    planes.chunks(width).flat_map(enlarge_row).collect()
}
