//! The three transforms of F(4x4, 3x3), at the points 0, 1, -1, 2, -2 and infinity (Lavin and
//! Gray, 2016). Lanes are channels, so each is plain arithmetic on whole vectors.
// Fixed-size index loops unroll into registers, where closures might not inline.
#![allow(clippy::needless_range_loop)]

use std::ops::Range;

use super::GroupSums;
use crate::backend::cpu::Context;
use crate::backend::cpu::conv::{STRIP_ROWS, Strip};
use crate::backend::cpu::gemm::{PANEL_VECTORS, PanelRow, ROWS, Slab};
use crate::backend::cpu::input::{Channels, Input};
use crate::backend::cpu::simd::{Isa, LANES, Simd, Vector, vectorized};
use crate::plan::Shape;

const OUTPUTS: usize = STRIP_ROWS;
const SIDE: usize = OUTPUTS + 2;
pub const POSITIONS: usize = SIDE * SIDE;

/// The output, cut into 4x4 tiles that are numbered row by row through all pictures.
#[derive(Clone, Copy)]
pub struct Tiling {
    shape: Shape,
    down: usize,
    pub across: usize,
    /// 1 if the input has half the output's resolution.
    shift: u32,
}

impl Tiling {
    pub fn new(shape: Shape, double: bool) -> Self {
        let (down, across) = (shape.height.div_ceil(OUTPUTS), shape.width.div_ceil(OUTPUTS));
        Self { shape, down, across, shift: double.into() }
    }
}

/// Transformed tiles are `[position][input vector]`, and filters `[position][input]`. One spare
/// element for each position keeps the 36 streams of a transform out of one cache set.
pub fn group_slabs(vectors: usize) -> usize {
    POSITIONS * (vectors + 1)
}

pub fn filter_rows(inputs: usize) -> usize {
    POSITIONS * (inputs + 1)
}

#[inline(always)]
fn input_line<S: Simd>([a, b, c, d, e, f]: [S; SIDE]) -> [S; SIDE] {
    let (even, odd) = (e.plus(-4.0, c), d.plus(-4.0, b));
    let (near_even, near_odd) = (e - c, d - b);
    [
        near_even.plus(4.0, a - c),
        even + odd,
        even - odd,
        near_even.plus(2.0, near_odd),
        near_even.plus(-2.0, near_odd),
        (f - d).plus(-4.0, near_odd),
    ]
}

#[inline(always)]
fn filter_line<S: Simd>([a, b, c]: [S; 3]) -> [S; SIDE] {
    let inner = (a + c) * S::splat(-1.0 / 6.0);
    let outer = (a * S::splat(1.0 / 24.0)).plus(1.0 / 6.0, c);
    [
        a * S::splat(0.25),
        inner.plus(-1.0 / 6.0, b),
        inner.plus(1.0 / 6.0, b),
        outer.plus(1.0 / 12.0, b),
        outer.plus(-1.0 / 12.0, b),
        c,
    ]
}

#[inline(always)]
fn output_line<S: Simd>([a, b, c, d, e, f]: [S; SIDE]) -> [S; OUTPUTS] {
    let (inner_sum, inner_gap, outer_sum, outer_gap) = (b + c, b - c, d + e, d - e);
    [
        a + inner_sum + outer_sum,
        inner_gap.plus(2.0, outer_gap),
        inner_sum.plus(4.0, outer_sum),
        inner_gap.plus(8.0, outer_gap) + f,
    ]
}

#[inline(always)]
fn row_of<S: Simd, const HEIGHT: usize>(columns: &[[S; HEIGHT]; SIDE], row: usize) -> [S; SIDE] {
    let [a, b, c, d, e, f] = columns;
    [a[row], b[row], c[row], d[row], e[row], f[row]]
}

/// `taps` is `[input][tap]` of one panel.
pub fn filters(isa: Isa, transformed: &mut [PanelRow], taps: &[PanelRow]) {
    vectorized!(isa, transform_filters(transformed, taps))
}

#[inline(always)]
fn transform_filters<S: Simd>(transformed: &mut [PanelRow], taps: &[PanelRow]) {
    let pitch = transformed.len() / POSITIONS;
    for (input, taps) in taps.as_chunks::<9>().0.iter().enumerate() {
        for v in 0..PANEL_VECTORS {
            let mut columns = [[S::zero(); SIDE]; 3];
            for x in 0..3 {
                columns[x] = filter_line([
                    S::load(&taps[x][v]),
                    S::load(&taps[3 + x][v]),
                    S::load(&taps[6 + x][v]),
                ]);
            }
            for y in 0..SIDE {
                let line = filter_line([columns[0][y], columns[1][y], columns[2][y]]);
                for x in 0..SIDE {
                    transformed[(y * SIDE + x) * pitch + input][v] = line[x].to_vector();
                }
            }
        }
    }
}

/// Activates and transforms up to twelve consecutive tiles.
pub fn inputs(
    context: &Context,
    transformed: &mut [Slab],
    input: &Input,
    tiling: Tiling,
    tiles: Range<usize>,
) {
    let mut overlaps = context.scratch.take::<Overlap>(input.vectors());
    vectorized!(context.isa, transform_inputs(transformed, &mut overlaps, input, tiling, tiles))
}

/// The two half-transformed columns that a tile shares with the next one.
type Overlap = [[Vector; SIDE]; 2];

#[inline(always)]
fn transform_inputs<S: Simd>(
    transformed: &mut [Slab],
    overlaps: &mut [Overlap],
    input: &Input,
    tiling: Tiling,
    tiles: Range<usize>,
) {
    let pitch = transformed.len() / POSITIONS;
    for (slot, tile) in (0..ROWS).zip(tiles) {
        let (strip, left) = (tile / tiling.across, tile % tiling.across * OUTPUTS);
        let (picture, top) = (strip / tiling.down, strip % tiling.down * OUTPUTS);
        let (mut rows, mut offsets) = ([None; SIDE], [None; SIDE]);
        for i in 0..SIDE {
            let (y, x) = ((top + i).wrapping_sub(1), (left + i).wrapping_sub(1));
            rows[i] = (y < tiling.shape.height).then(|| (y >> tiling.shift) * input.shape.width);
            offsets[i] = (x < tiling.shape.width).then_some(x >> tiling.shift);
        }
        let follows_neighbour = slot > 0 && left > 0;

        for (vector, overlap) in overlaps.iter_mut().enumerate() {
            let channels = input.channels::<S>(picture, vector);
            let mut columns = [[S::zero(); SIDE]; SIDE];
            for x in 0..SIDE {
                if x < 2 && follows_neighbour {
                    for y in 0..SIDE {
                        columns[x][y] = S::load(&overlap[x][y]);
                    }
                } else if let Some(offset) = offsets[x] {
                    columns[x] = input_column(&channels, &rows, offset);
                }
            }
            for y in 0..SIDE {
                overlap[0][y] = columns[OUTPUTS][y].to_vector();
                overlap[1][y] = columns[OUTPUTS + 1][y].to_vector();
                let line = input_line(row_of(&columns, y));
                for x in 0..SIDE {
                    transformed[(y * SIDE + x) * pitch + vector][slot] = line[x].to_vector();
                }
            }
        }
    }
}

#[inline(always)]
fn input_column<S: Simd>(
    channels: &Channels<S>,
    rows: &[Option<usize>; SIDE],
    offset: usize,
) -> [S; SIDE] {
    let mut column = [S::zero(); SIDE];
    for y in 0..SIDE {
        if let Some(row) = rows[y] {
            // Six rows at a pixel's stride are more than the processor foresees.
            channels.prefetch(row + offset + 2 * OUTPUTS);
            column[y] = channels.activated(row + offset);
        }
    }
    input_line(column)
}

/// Adds to the strip those of its tiles that are among `tiles`, whose sums for `panel` are given.
pub fn add_outputs(
    isa: Isa,
    strip: &mut Strip,
    tiling: Tiling,
    panel: usize,
    sums: &[GroupSums],
    tiles: Range<usize>,
) {
    vectorized!(isa, transform_outputs(strip, tiling, panel, sums, tiles))
}

#[inline(always)]
fn transform_outputs<S: Simd>(
    strip: &mut Strip,
    tiling: Tiling,
    panel: usize,
    sums: &[GroupSums],
    tiles: Range<usize>,
) {
    let (width, vectors) = (tiling.shape.width, tiling.shape.channels / LANES);
    let first = strip.index * tiling.across;
    for tile in first.max(tiles.start)..(first + tiling.across).min(tiles.end) {
        let (sums, slot) = (&sums[(tile - tiles.start) / ROWS], (tile - tiles.start) % ROWS);
        let left = (tile - first) * OUTPUTS;
        for v in 0..PANEL_VECTORS {
            let mut columns = [[S::zero(); OUTPUTS]; SIDE];
            for x in 0..SIDE {
                let mut column = [S::zero(); SIDE];
                for y in 0..SIDE {
                    column[y] = S::load(&sums[y * SIDE + x][v][slot]);
                }
                columns[x] = output_line(column);
            }
            for y in 0..OUTPUTS {
                let line = output_line(row_of(&columns, y));
                for x in 0..OUTPUTS {
                    if y < strip.rows.len() && left + x < width {
                        let target = &mut strip.output
                            [(y * width + left + x) * vectors + panel * PANEL_VECTORS + v];
                        *target = (S::load(target) + line[x]).to_vector();
                    }
                }
            }
        }
    }
}
