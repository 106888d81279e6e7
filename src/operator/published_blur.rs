//! The operators behind the published `blur-uni` and `blur-gauss` checkpoints.
//!
//! They are not convolutions: the last tap is dropped, and the singular values are dealt out to
//! the wrong singular vectors. The checkpoints were trained on exactly that, so it is kept.

use std::sync::Arc;

use nalgebra::DMatrix;

use super::spectral::Spectral;
use super::{Operator, SpectralForm, Task};
use crate::plan::{Band, Buffer, COLOURS, Direction, Finish, Plan, SeparableMap};

const SMALLEST_SINGULAR_VALUE: f64 = 0.03;

#[derive(Clone)]
pub struct PublishedBlur(Arc<Spectral>);

impl PublishedBlur {
    pub fn new(task: Task, side: usize) -> Self {
        let gaussian = |i: i32| (-(f64::from(i) / 10.0).powi(2) / 2.0).exp();
        let taps =
            if task == Task::BlurUni { vec![1.0; 9] } else { (-2..=2).map(gaussian).collect() };
        let (total, radius) = (taps.iter().sum::<f64>(), taps.len() / 2);
        let entry = |i: usize, j: usize| {
            (j + radius)
                .checked_sub(i)
                .filter(|&tap| tap < 2 * radius)
                .map_or(0.0, |tap| taps[tap] / total)
        };
        let svd = DMatrix::from_fn(side, side, entry).svd(true, true);
        let (u, v_transposed) = svd.u.zip(svd.v_t).expect("both were asked for");

        let values = svd
            .singular_values
            .map(|value| if value < SMALLEST_SINGULAR_VALUE { 0.0 } else { value });
        let products: Vec<f64> =
            (0..side * side).map(|pair| values[pair / side] * values[pair % side]).collect();
        let mut by_rank: Vec<usize> = (0..products.len()).collect();
        by_rank.sort_by(|&a, &b| products[b].total_cmp(&products[a]));
        let mut gains = vec![0.0; COLOURS * products.len()];
        for (rank, &pair) in by_rank.iter().enumerate() {
            for colour in 0..COLOURS {
                gains[colour * products.len() + pair] =
                    products[by_rank[(COLOURS * rank + colour) % products.len()]];
            }
        }

        let on_both_axes = |matrix: DMatrix<f64>| {
            let band = Band::dense(side, side, |row, column| matrix[(row, column)]);
            SeparableMap { down: band.clone(), across: band }
        };
        Self(Arc::new(Spectral {
            from_picture: on_both_axes(v_transposed),
            from_measurement: on_both_axes(u.transpose()),
            gains,
        }))
    }
}

impl Operator for PublishedBlur {
    /// The blur acts on pixels in [0, 1] and does not keep constants, so in [-1, 1] it is affine.
    fn measure(&self, plan: &mut Plan, x: Buffer) -> Buffer {
        let from_black = plan.combine(&[(1.0, x)], 1.0, Finish::Keep);
        let blurred = self.0.forward(plan, from_black);
        plan.combine(&[(1.0, blurred)], -1.0, Finish::Keep)
    }

    fn linear(&self, plan: &mut Plan, x: Buffer) -> Buffer {
        self.0.forward(plan, x)
    }

    fn spectral_form(&self, plan: &mut Plan) -> Option<SpectralForm> {
        Some(self.0.form(plan))
    }

    fn adjoint(&self, plan: &mut Plan, r: Buffer) -> Option<Direction> {
        Some(self.0.adjoint(plan, r).into())
    }

    fn pseudo_inverse(&self, plan: &mut Plan, r: Buffer, damping: f64) -> Direction {
        self.0.pseudo_inverse(plan, r, damping).into()
    }
}
