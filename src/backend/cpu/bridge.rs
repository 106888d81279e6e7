//! The update that ends a sampling step.

use rayon::prelude::*;

use super::{Context, Outputs, separable};
use crate::plan::noise::{self, Stream};
use crate::plan::{Bridge, COLOURS};

pub fn run(op: &Bridge, context: &Context, mut outputs: Outputs) {
    let (shape, step) = (op.state.shape, context.step);
    let mut lifted;
    let mut guidance =
        op.guidance.as_ref().map(|direction| context.inputs.get::<f32>(direction.values));
    if let (Some(values), Some(lift)) =
        (guidance, op.guidance.as_ref().and_then(|d| d.lift.as_ref()))
    {
        lifted = context.scratch.take::<f32>(shape.elements());
        separable::apply(lift, values, &mut lifted);
        guidance = Some(&lifted);
    }
    let estimate = context.inputs.get::<f32>(op.estimate);
    // Every picture of a batch gets the same draws.
    let draws = (step.noise != 0.0).then(|| {
        noise::planes(op.seed, Stream::Bridge, context.step_index, shape.height, shape.width)
    });

    outputs.take::<f32>(op.state).par_chunks_mut(shape.width).enumerate().for_each(
        |(row, state)| {
            state.iter_mut().for_each(|value| *value *= step.next_state);
            let mut add = |weight: f32, source: Option<&[f32]>, row: usize| {
                let source = source.map_or(&[][..], |source| &source[row * shape.width..]);
                state.iter_mut().zip(source).for_each(|(sum, value)| *sum += weight * value);
            };
            add(step.next_estimate, Some(estimate), row);
            add(step.next_guidance, guidance, row);
            add(step.noise, draws.as_deref(), row % (COLOURS * shape.height));
        },
    );
}
