//! Packs a convolution's filters as f16, in the order that kernels/conv_operands.cuh reads them.

use half::f16;
use half::slice::HalfFloatSliceExt;

use super::conv_tile::SLAB_CHANNELS;
use crate::error::{Error, Result};
use crate::plan::{Conv, Filter};

/// `[phase][slab][tap]` and then the projection's slabs, each step holding every output channel.
pub fn pack(conv: &Conv) -> Result<Vec<f16>> {
    let mut packed = Vec::new();
    let values = conv.filter.values()?;
    if conv.double {
        for phase in 0..4 {
            let filters: Vec<f32> =
                values.as_chunks().0.iter().flat_map(|taps| phase_filter(taps, phase)).collect();
            append_steps(&mut packed, &conv.filter, &filters);
        }
    } else {
        append_steps(&mut packed, &conv.filter, &values);
    }
    if let Some((_, projection)) = conv.projection() {
        append_steps(&mut packed, projection, &projection.values()?);
    }
    if packed.iter().fold(false, |overflows, weight| overflows | weight.is_infinite()) {
        return Err(Error::model("a weight is too large for f16", "use --device cpu"));
    }
    Ok(packed)
}

/// The 2x2 filter that gives one output parity of a 3x3 filter on a doubled picture: taps that
/// fall on the same original pixel add up.
fn phase_filter(taps: &[f32; 9], phase: usize) -> [f32; 4] {
    let merged = |tap: usize, parity: usize| (tap + 1 - parity) / 2;
    let mut filter = [0.0; 4];
    for (tap, weight) in taps.iter().enumerate() {
        filter[2 * merged(tap / 3, phase / 2) + merged(tap % 3, phase % 2)] += weight;
    }
    filter
}

/// `values` is `[output][input][tap]` for the channels of `filter`, with any number of taps.
fn append_steps(packed: &mut Vec<f16>, filter: &Filter, values: &[f32]) {
    let (outputs, inputs) = (filter.outputs(), filter.inputs());
    let taps = values.len() / (outputs * inputs);
    let mut halves = vec![f16::ZERO; values.len()];
    halves.convert_from_f32_slice(values);

    let start = packed.len();
    packed.resize(start + values.len(), f16::ZERO);
    for (output, row) in halves.chunks(inputs * taps).enumerate() {
        for (slab, weights) in row.chunks(SLAB_CHANNELS * taps).enumerate() {
            for tap in 0..taps {
                let step = &mut packed[start + (slab * taps + tap) * outputs * SLAB_CHANNELS..];
                for input in 0..SLAB_CHANNELS {
                    step[position_in_step(output, input)] = weights[input * taps + tap];
                }
            }
        }
    }
}

fn position_in_step(output: usize, input: usize) -> usize {
    // Channel 8q + 2j + e of each 32 becomes column 2q + e of accumulator j, so that the lane with
    // that q ends up with eight neighbouring channels.
    let (q, j, e) = (output % 32 / 8, output % 8 / 2, output % 2);
    let column = output / 32 * 32 + 8 * j + 2 * q + e;
    // One ldmatrix reads 16 columns by 16 inputs as four 8x8 matrices, inputs varying first.
    let block = column / 16 * 2 + input / 16;
    let matrix = column % 16 / 8 * 2 + input % 16 / 8;
    ((block * 4 + matrix) * 8 + column % 8) * 8 + input % 8
}
