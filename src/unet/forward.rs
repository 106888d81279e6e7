//! The forward pass, as operations of a plan.

use super::layers::{AttentionLayers, ConvLayer, Layers, Network, NormTable, ResidualLayers};
use crate::plan::{
    Activate, Attention, Buffer, Concat, Conv, GROUPS, Gate, HEAD_WIDTH, Layout, Norm, Plan, Pool,
    Resample, Shape, Skip, Unfold,
};

/// An activation with the statistics that its convolution left.
#[derive(Clone, Copy)]
struct Feature {
    values: Buffer,
    moments: Buffer,
}

/// A normalisation, with all that its gradient needs.
#[derive(Clone, Copy)]
pub(super) struct Normalised {
    pub input: Concat,
    pub activate: Activate,
    pub groups: Buffer,
}

pub(super) enum Record<'a> {
    Residual { layers: &'a ResidualLayers, first: Normalised, second: Normalised },
    Attention { layers: &'a AttentionLayers, norm: Normalised, heads: Attention },
    Push,
}

/// The buffers of a forward pass. It keeps none of them alive; only a later use does.
pub struct Tape<'a> {
    /// Folding these gives the network's output.
    pub patches: Buffer,
    pub(super) network: &'a Network,
    pub(super) records: Vec<Record<'a>>,
    pub(super) exit: Normalised,
}

impl Network {
    /// Appends the network on `input`'s planes.
    pub fn forward(&self, plan: &mut Plan, input: Concat) -> Tape<'_> {
        let patches = plan.activation(input.first.shape.with_channels(self.entry.filter.inputs()));
        plan.push(Unfold { planes: input, patches });
        let entry = conv(plan, &self.entry, patches.into(), None, false);
        let mut current = push_with_moments(plan, entry);

        let (mut records, mut stack, mut popped) = (Vec::new(), Vec::new(), None);
        for block in &self.blocks {
            let record;
            (current, record) = match block {
                Layers::Residual(layers) => residual(plan, layers, current, popped.take()),
                Layers::Attention(layers) => attention(plan, layers, current),
                Layers::Push => {
                    stack.push(current);
                    (current, Record::Push)
                }
                Layers::Pop => {
                    popped = stack.pop();
                    continue;
                }
            };
            records.push(record);
        }
        let exit = normalise(plan, &self.exit_norm, current, None, Gate::Silu);
        let last = conv(plan, &self.exit, exit.input, Some(exit.activate), false);
        Tape { patches: push(plan, last), network: self, records, exit }
    }
}

fn residual<'a>(
    plan: &mut Plan,
    layers: &'a ResidualLayers,
    x: Feature,
    popped: Option<Feature>,
) -> (Feature, Record<'a>) {
    let first = normalise(plan, &layers.first_norm, x, popped, Gate::Silu);
    let Normalised { input, activate, .. } = first;
    let (hidden, skip) = match layers.resample {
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
    let hidden = push_with_moments(plan, hidden);
    let second = normalise(plan, &layers.second_norm, hidden, None, Gate::Silu);
    let output = conv(plan, &layers.second, second.input, Some(second.activate), false);
    (push_with_moments(plan, Conv { skip, ..output }), Record::Residual { layers, first, second })
}

fn attention<'a>(
    plan: &mut Plan,
    layers: &'a AttentionLayers,
    x: Feature,
) -> (Feature, Record<'a>) {
    let shape = x.values.shape;
    let norm = normalise(plan, &layers.norm, x, None, Gate::None);
    let qkv = conv(plan, &layers.qkv, norm.input, Some(norm.activate), false);
    let heads = Attention {
        qkv: push(plan, qkv),
        output: plan.activation(shape),
        log_sums: plan.planes(shape.with_channels(shape.channels / HEAD_WIDTH)),
    };
    plan.push(heads);
    let output = conv(plan, &layers.output, heads.output.into(), None, false);
    let output = push_with_moments(plan, Conv { skip: Skip::Identity(x.values), ..output });
    (output, Record::Attention { layers, norm, heads })
}

fn normalise(
    plan: &mut Plan,
    table: &NormTable,
    first: Feature,
    second: Option<Feature>,
    gate: Gate,
) -> Normalised {
    let input = Concat { first: first.values, second: second.map(|second| second.values) };
    let moments = Concat { first: first.moments, second: second.map(|second| second.moments) };
    let pairs =
        |count| Shape { batch: first.values.shape.batch, channels: count, height: 1, width: 2 };
    let (affine, groups) = (plan.planes(pairs(input.channels())), plan.planes(pairs(GROUPS)));
    plan.push(Norm { moments, table: table.clone(), affine, groups });
    Normalised { input, activate: Activate { affine, gate }, groups }
}

/// A convolution with a new output, and as yet no skip.
pub(super) fn conv(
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

pub(super) fn push(plan: &mut Plan, conv: Conv) -> Buffer {
    let output = conv.output;
    plan.push(conv);
    output
}

fn push_with_moments(plan: &mut Plan, conv: Conv) -> Feature {
    let moments = plan.buffer(Layout::Moments, conv.output.shape);
    Feature { values: push(plan, Conv { moments: Some(moments), ..conv }), moments }
}
