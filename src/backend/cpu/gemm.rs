//! The matrix product under convolution and attention: up to 12 rows by 32 columns at a time.

use super::simd::{Isa, LANES, Simd, Vector, vectorized};

pub const ROWS: usize = 12;
pub const PANEL_VECTORS: usize = 2;
pub const PANEL: usize = PANEL_VECTORS * LANES;

/// Sixteen columns of twelve rows. The left operand and the result are both runs of slabs, so one
/// product can feed the next.
pub type Slab = [Vector; ROWS];

/// One row of a 32-column panel of the right operand.
pub type PanelRow = [Vector; PANEL_VECTORS];

pub type PanelSums = [Slab; PANEL_VECTORS];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Sum {
    Replace,
    Add,
}

/// `sums (+)= left * right` for at least the first `rows` rows; the others may hold anything.
/// Each sum runs in the order of `right`'s rows, so cutting a product up never changes its bits.
pub fn multiply(
    isa: Isa,
    sums: &mut PanelSums,
    mode: Sum,
    left: &[Slab],
    right: &[PanelRow],
    rows: usize,
) {
    debug_assert_eq!(left.len() * LANES, right.len());
    vectorized!(isa, multiply_in_blocks(sums, mode, left, right, rows))
}

#[inline(always)]
fn multiply_in_blocks<S: Simd>(
    sums: &mut PanelSums,
    mode: Sum,
    left: &[Slab],
    right: &[PanelRow],
    rows: usize,
) {
    match (S::REGISTERS, rows) {
        (32.., ..=4) => blocks::<S, 4, 2>(sums, mode, left, right, 4),
        (32.., ..=8) => blocks::<S, 8, 2>(sums, mode, left, right, 8),
        (32.., _) => blocks::<S, 12, 2>(sums, mode, left, right, 12),
        (8.., ..=4 | 7 | 8) => blocks::<S, 4, 1>(sums, mode, left, right, rows),
        (8.., _) => blocks::<S, 6, 1>(sums, mode, left, right, rows),
        _ => blocks::<S, 3, 1>(sums, mode, left, right, rows),
    }
}

/// Keeps `HEIGHT x WIDTH` vectors of sums in registers.
#[inline(always)]
#[allow(clippy::needless_range_loop)]
fn blocks<S: Simd, const HEIGHT: usize, const WIDTH: usize>(
    sums: &mut PanelSums,
    mode: Sum,
    left: &[Slab],
    right: &[PanelRow],
    rows: usize,
) {
    for top in (0..ROWS / HEIGHT).map(|block| block * HEIGHT).take_while(|&top| top < rows) {
        for first in (0..PANEL_VECTORS / WIDTH).map(|block| block * WIDTH) {
            let mut held = [[S::zero(); WIDTH]; HEIGHT];
            if mode == Sum::Add {
                for row in 0..HEIGHT {
                    for v in 0..WIDTH {
                        held[row][v] = S::load(&sums[first + v][top + row]);
                    }
                }
            }
            for (slab, panel_rows) in left.iter().zip(right.as_chunks::<LANES>().0) {
                for k in 0..LANES {
                    for row in 0..HEIGHT {
                        let factor = S::splat(slab[top + row].0[k]);
                        for v in 0..WIDTH {
                            held[row][v] =
                                factor.mul_add(S::load(&panel_rows[k][first + v]), held[row][v]);
                        }
                    }
                }
            }
            for row in 0..HEIGHT {
                for v in 0..WIDTH {
                    sums[first + v][top + row] = held[row][v].to_vector();
                }
            }
        }
    }
}
