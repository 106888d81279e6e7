//! JPEG's linear part: colour conversion, subsampling and the 8x8 cosine transform.

use nalgebra::Matrix3;

use crate::picture::jpeg::{BLOCK, BlockGrid};
use crate::plan::{Band, Buffer, Concat, Plan, SeparableMap};

/// From pixels in [-1, 1] to steps of 8-bit samples.
const SAMPLE_SCALE: f64 = 127.5;
#[rustfmt::skip]
const TO_YCBCR: [f64; 9] = [
    0.299, 0.587, 0.114,
    -0.1687, -0.3313, 0.5,
    0.5, -0.4187, -0.0813,
];
/// Mid-grey is 127.5, and the transform takes 128 from luma.
const LUMA_OFFSET: f64 = -0.5;

/// The orthonormal DCT-II of `size` points.
pub fn cosine(frequency: usize, at: usize, size: usize) -> f64 {
    let scale = (if frequency == 0 { 1.0 } else { 2.0 } / size as f64).sqrt();
    scale * (std::f64::consts::PI * frequency as f64 * (at as f64 + 0.5) / size as f64).cos()
}

/// Which pixels make a chroma sample.
#[derive(Clone, Copy, PartialEq)]
pub enum Subsample {
    /// As real encoders do.
    Mean,
    /// As the paper does.
    Corner,
}

/// Coefficients lie in planes, each in its block: one buffer for luma, and one for Cb and Cr unless
/// the picture is grey.
pub struct BlockDct {
    /// The transform of each buffer, and its inverse.
    maps: Vec<[SeparableMap; 2]>,
}

impl BlockDct {
    pub fn new(grid: &BlockGrid, subsample: Subsample, height: usize, width: usize) -> Self {
        let maps = [[1, 1]].into_iter().chain(grid.chroma).map(|[step_down, step_across]| {
            let [down, down_inverse] = axis(height, step_down, grid.reversed[0], subsample);
            let [across, across_inverse] = axis(width, step_across, grid.reversed[1], subsample);
            [
                SeparableMap { down, across },
                SeparableMap { down: down_inverse, across: across_inverse },
            ]
        });
        Self { maps: maps.collect() }
    }

    /// Planes, rows and columns of each buffer.
    pub fn sizes(&self) -> impl Iterator<Item = [usize; 3]> {
        self.maps
            .iter()
            .zip([1, 2])
            .map(|([map, _], planes)| [planes, map.down.outputs(), map.across.outputs()])
    }

    pub fn forward(&self, plan: &mut Plan, x: Buffer) -> Vec<Buffer> {
        let rows = TO_YCBCR.chunks(3).zip([LUMA_OFFSET, 0.0, 0.0]);
        let matrix = rows.flat_map(|(row, offset)| {
            row.iter().map(|weight| weight * SAMPLE_SCALE).chain([offset])
        });
        let matrix: Vec<f32> = matrix.map(|weight| weight as f32).collect();
        let transform = |([map, _], rows): (&[SeparableMap; 2], &[f32])| {
            let samples = plan.mix(x.into(), rows.to_vec());
            plan.apply(map, samples)
        };
        self.maps.iter().zip([&matrix[..4], &matrix[4..]]).map(transform).collect()
    }

    /// The picture that has these coefficients.
    pub fn inverse(&self, plan: &mut Plan, coefficients: &[Buffer]) -> Buffer {
        self.to_pixels(plan, coefficients, -LUMA_OFFSET / SAMPLE_SCALE)
    }

    /// The change of a picture that changes its coefficients by these amounts.
    pub fn inverse_change(&self, plan: &mut Plan, changes: &[Buffer]) -> Buffer {
        self.to_pixels(plan, changes, 0.0)
    }

    fn to_pixels(&self, plan: &mut Plan, coefficients: &[Buffer], offset: f64) -> Buffer {
        let samples: Vec<_> = self
            .maps
            .iter()
            .zip(coefficients)
            .map(|([_, inverse], &c)| plan.apply(inverse, c))
            .collect();
        let samples = Concat { first: samples[0], second: samples.get(1).copied() };
        let to_rgb =
            Matrix3::from_row_slice(&TO_YCBCR).try_inverse().expect("the matrix is regular")
                / SAMPLE_SCALE;
        let row = |colour| {
            (0..samples.channels()).map(move |plane| to_rgb[(colour, plane)]).chain([offset])
        };
        plan.mix(samples, (0..3).flat_map(row).map(|weight| weight as f32).collect())
    }
}

/// The transform along one axis, and its inverse. Encoders fill the last block with the edge pixel,
/// so the inverse gives that pixel the mean of its copies.
fn axis(size: usize, step: usize, reversed: bool, subsample: Subsample) -> [Band; 2] {
    let samples = size.div_ceil(step).next_multiple_of(BLOCK);
    let pixel = |in_file: usize| {
        if reversed { (size - 1).saturating_sub(in_file) } else { in_file.min(size - 1) }
    };
    let taken = if subsample == Subsample::Mean { step } else { 1 };
    let (mut forward, mut inverse) = (vec![Vec::new(); samples], vec![Vec::new(); size]);
    for in_file in 0..samples * step {
        let sample = in_file / step;
        let copies = if in_file + 1 >= size { samples * step + 1 - size } else { 1 };
        for frequency in 0..BLOCK {
            let weight = cosine(frequency, sample % BLOCK, BLOCK);
            let coefficient = coefficient_position(sample / BLOCK, frequency, samples, reversed);
            if in_file % step < taken {
                forward[coefficient].push((pixel(in_file), weight / taken as f64));
            }
            inverse[pixel(in_file)].push((coefficient, weight / copies as f64));
        }
    }
    [Band::from_rows(size, &forward), Band::from_rows(samples, &inverse)]
}

/// Blocks follow the upright picture's order, which keeps the transform banded.
pub fn coefficient_position(
    block: usize,
    frequency: usize,
    samples: usize,
    reversed: bool,
) -> usize {
    frequency + if reversed { samples - BLOCK * (block + 1) } else { BLOCK * block }
}
