//! Separable maps on planes.

use rayon::prelude::*;

use super::{Context, Outputs};
use crate::plan::{Separable, SeparableMap};

pub fn run(op: &Separable, context: &Context, mut outputs: Outputs) {
    let output = outputs.take::<f32>(op.output);
    apply(&op.map, context.inputs.get(op.input), output);
    output.iter_mut().for_each(|value| *value *= op.scale);
    if let Some(addend) = op.addend {
        output
            .iter_mut()
            .zip(context.inputs.get::<f32>(addend))
            .for_each(|(value, addend)| *value += addend);
    }
}

/// The pass down the columns vectorises and the pass along the rows does not, so the latter runs
/// on whichever of the input and the output has fewer rows.
pub fn apply(map: &SeparableMap, input: &[f32], output: &mut [f32]) {
    let (down, across) = (&map.down, &map.across);
    let planes = input.len() / (down.inputs() * across.inputs());
    let along_rows = |input: &[f32], output: &mut [f32]| {
        let rows = output.par_chunks_mut(across.outputs()).zip(input.par_chunks(across.inputs()));
        rows.for_each(|(output, input)| {
            for (x, value) in output.iter_mut().enumerate() {
                let (first, weights) = across.row(x);
                *value =
                    weights.iter().zip(&input[first..]).map(|(weight, value)| weight * value).sum();
            }
        });
    };
    let down_columns = |input: &[f32], output: &mut [f32], width: usize| {
        output.par_chunks_mut(width).enumerate().for_each(|(row, output)| {
            let (first, weights) = down.row(row % down.outputs());
            let sources =
                input[(row / down.outputs() * down.inputs() + first) * width..].chunks(width);
            output.fill(0.0);
            for (weight, source) in weights.iter().zip(sources) {
                output.iter_mut().zip(source).for_each(|(sum, value)| *sum += weight * value);
            }
        });
    };
    if down.outputs() <= down.inputs() {
        let mut between = vec![0.0; planes * down.outputs() * across.inputs()];
        down_columns(input, &mut between, across.inputs());
        along_rows(&between, output);
    } else {
        let mut between = vec![0.0; planes * down.inputs() * across.outputs()];
        along_rows(input, &mut between);
        down_columns(&between, output, across.outputs());
    }
}
