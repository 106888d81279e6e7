//! The forward pass, as operations of a plan.

use super::architecture::Resample;
use super::layers::{AttentionLayers, ConvLayer, Layers, Network, NormTable, ResidualLayers};
use crate::plan::{
    Activate, Attention, Buffer, Concat, Conv, GROUPS, HEAD_WIDTH, Layout, Norm, Plan, Pool, Shape,
    Skip, Unfold,
};

/// An activation with the statistics that its convolution left.
#[derive(Clone, Copy)]
struct Feature {
    values: Buffer,
    moments: Buffer,
}

impl Network {
    /// Appends the network on `input`'s planes. Folding the result gives its output.
    pub fn forward(&self, plan: &mut Plan, input: Concat) -> Buffer {
        let patches = plan.activation(input.first.shape.with_channels(self.entry.filter.inputs()));
        plan.push(Unfold { planes: input, patches });
        let entry = conv(plan, &self.entry, patches.into(), None, false);
        let mut current = push_with_moments(plan, entry);

        let (mut stack, mut popped) = (Vec::new(), None);
        for block in &self.blocks {
            match block {
                Layers::Residual(layers) => {
                    current = residual(plan, layers, current, popped.take())
                }
                Layers::Attention(layers) => current = attention(plan, layers, current),
                Layers::Push => stack.push(current),
                Layers::Pop => popped = stack.pop(),
            }
        }
        let activate = normalise(plan, &self.exit_norm, current.moments.into(), true);
        let exit = conv(plan, &self.exit, current.values.into(), Some(activate), false);
        push(plan, exit)
    }
}

fn residual(
    plan: &mut Plan,
    layers: &ResidualLayers,
    x: Feature,
    popped: Option<Feature>,
) -> Feature {
    let input = Concat { first: x.values, second: popped.map(|popped| popped.values) };
    let moments = Concat { first: x.moments, second: popped.map(|popped| popped.moments) };
    let activate = normalise(plan, &layers.first_norm, moments, true);

    let (first, skip) = match layers.resample {
        Resample::Keep => {
            let project = |filter| Skip::Projection { input, filter };
            let skip = layers.projection.clone().map_or(Skip::Identity(x.values), project);
            (conv(plan, &layers.first, input, Some(activate), false), skip)
        }
        Resample::Up => {
            (conv(plan, &layers.first, input, Some(activate), true), Skip::Doubled(x.values))
        }
        Resample::Down => {
            let [activated, plain] = [(); 2].map(|()| plan.activation(x.values.shape.halved()));
            plan.push(Pool { input: x.values, affine: activate.affine, activated, plain });
            (conv(plan, &layers.first, activated.into(), None, false), Skip::Identity(plain))
        }
    };
    let hidden = push_with_moments(plan, first);
    let activate = normalise(plan, &layers.second_norm, hidden.moments.into(), true);
    let second = conv(plan, &layers.second, hidden.values.into(), Some(activate), false);
    push_with_moments(plan, Conv { skip, ..second })
}

fn attention(plan: &mut Plan, layers: &AttentionLayers, x: Feature) -> Feature {
    let shape = x.values.shape;
    let activate = normalise(plan, &layers.norm, x.moments.into(), false);
    let qkv = conv(plan, &layers.qkv, x.values.into(), Some(activate), false);
    let qkv = push(plan, qkv);
    let heads = plan.activation(shape);
    let log_sums = plan.planes(shape.with_channels(shape.channels / HEAD_WIDTH));
    plan.push(Attention { qkv, output: heads, log_sums });
    let output = conv(plan, &layers.output, heads.into(), None, false);
    push_with_moments(plan, Conv { skip: Skip::Identity(x.values), ..output })
}

fn normalise(plan: &mut Plan, table: &NormTable, moments: Concat, silu: bool) -> Activate {
    let pairs =
        |count| Shape { batch: moments.first.shape.batch, channels: count, height: 1, width: 2 };
    let (affine, groups) = (plan.planes(pairs(moments.channels())), plan.planes(pairs(GROUPS)));
    plan.push(Norm { moments, table: table.clone(), affine, groups });
    Activate { affine, silu }
}

/// A convolution with a new output, and as yet no skip.
fn conv(
    plan: &mut Plan,
    layer: &ConvLayer,
    input: Concat,
    activate: Option<Activate>,
    double: bool,
) -> Conv {
    let shape = input.first.shape.with_channels(layer.filter.outputs());
    let output = plan.activation(if double { shape.doubled() } else { shape });
    let (filter, bias) = (layer.filter.clone(), layer.bias.clone());
    Conv { input, activate, double, filter, bias, skip: Skip::None, output, moments: None }
}

fn push(plan: &mut Plan, conv: Conv) -> Buffer {
    let output = conv.output;
    plan.push(conv);
    output
}

fn push_with_moments(plan: &mut Plan, conv: Conv) -> Feature {
    let moments = plan.buffer(Layout::Moments, conv.output.shape);
    Feature { values: push(plan, Conv { moments: Some(moments), ..conv }), moments }
}
