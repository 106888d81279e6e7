//! The operations. Each one's comment is its contract, which both backends meet.

use std::sync::Arc;

use bytemuck::{Pod, Zeroable};

use super::{Buffer, Filter, SeparableMap};

/// The coefficients of one sampling step. Its twin is in kernels/planes.cuh.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
pub struct Step {
    /// The clean estimate's weights for the state and for the network's output.
    pub estimate_state: f32,
    pub estimate_network: f32,
    /// The next state's weights for the estimate, the state, the start and the guidance.
    pub next_estimate: f32,
    pub next_state: f32,
    pub next_start: f32,
    pub next_guidance: f32,
    /// The deviation of the noise added to the next state.
    pub noise: f32,
    /// The deviation of the noise added to the pixels that inpainting knows.
    pub known_noise: f32,
}

/// One or two buffers read as one: the channels of `first`, then those of `second`.
#[derive(Clone, Copy, Debug)]
pub struct Concat {
    pub first: Buffer,
    pub second: Option<Buffer>,
}

impl Concat {
    pub fn parts(self) -> impl Iterator<Item = Buffer> {
        [self.first].into_iter().chain(self.second)
    }

    pub fn channels(self) -> usize {
        self.parts().map(|part| part.shape.channels).sum()
    }
}

impl From<Buffer> for Concat {
    fn from(first: Buffer) -> Self {
        Self { first, second: None }
    }
}

/// `scale * x + shift` by picture and channel, as a [`Norm`] left them, then perhaps SiLU.
#[derive(Clone, Copy, Debug)]
pub struct Activate {
    pub affine: Buffer,
    pub silu: bool,
}

/// What a convolution adds to its result.
#[derive(Clone)]
pub enum Skip {
    None,
    Identity(Buffer),
    /// An activation of half the resolution, enlarged by nearest neighbour.
    Doubled(Buffer),
    /// A 1x1 convolution. Only a 3x3 filter without doubling may have one.
    Projection {
        input: Concat,
        filter: Filter,
    },
}

/// `output = filter(double(activate(input))) + bias + skip`, with zero padding after the
/// activation. A 3x3 filter's activation always has SiLU, and only a 3x3 filter may double.
#[derive(Clone)]
pub struct Conv {
    pub input: Concat,
    pub activate: Option<Activate>,
    pub double: bool,
    pub filter: Filter,
    pub bias: Arc<[f32]>,
    pub skip: Skip,
    pub output: Buffer,
    /// The statistics of `output`, for a [`Norm`].
    pub moments: Option<Buffer>,
}

impl Conv {
    pub fn projection(&self) -> Option<(Concat, &Filter)> {
        if let Skip::Projection { input, filter } = &self.skip {
            Some((*input, filter))
        } else {
            None
        }
    }
}

/// Reduces a group normalisation to a scale and a shift for each picture and channel.
#[derive(Clone)]
pub struct Norm {
    pub moments: Concat,
    /// `[step][weight, bias][channel]`, or a single row for every step.
    pub table: Arc<[f32]>,
    /// `[picture][scale, shift][channel]`.
    pub affine: Buffer,
    /// `[picture][group][mean, reciprocal deviation]`.
    pub groups: Buffer,
}

impl Norm {
    /// How far apart the rows of two steps are.
    pub fn table_pitch(&self) -> usize {
        let row = 2 * self.moments.channels();
        if self.table.len() == row { 0 } else { row }
    }
}

/// The 2x2 means of `input` (`plain`) and of its normalised SiLU (`activated`).
#[derive(Clone)]
pub struct Pool {
    pub input: Buffer,
    pub affine: Buffer,
    pub activated: Buffer,
    pub plain: Buffer,
}

/// `softmax(q k^T / 8) v` for each head; `qkv` holds 64 channels of each, head by head.
#[derive(Clone)]
pub struct Attention {
    pub qkv: Buffer,
    pub output: Buffer,
    /// `[picture][head][token]`: log2 of the softmax's denominator.
    pub log_sums: Buffer,
}

/// Gathers each pixel's 3x3 neighbourhood of `planes` into channel `9 * plane + tap` of `patches`,
/// with zeros beyond the border and in the channels left over.
#[derive(Clone)]
pub struct Unfold {
    pub planes: Concat,
    pub patches: Buffer,
}

/// The adjoint of [`Unfold`], for as many planes as `output` has. With a `state`, the output is
/// the step's clean estimate from that state and those planes.
#[derive(Clone)]
pub struct Fold {
    pub patches: Buffer,
    pub state: Option<Buffer>,
    /// Limits finite results to [-1, 1].
    pub clamp: bool,
    pub output: Buffer,
}

/// `output = scale * map(input) + addend`, on every plane.
#[derive(Clone)]
pub struct Separable {
    pub map: SeparableMap,
    pub input: Buffer,
    pub scale: f32,
    pub addend: Option<Buffer>,
    pub output: Buffer,
}

/// The direction that guidance takes: `values`, or `lift(values)`.
#[derive(Clone)]
pub struct Direction {
    pub values: Buffer,
    pub lift: Option<SeparableMap>,
}

/// Replaces `state` by the next one, under the step's coefficients.
#[derive(Clone)]
pub struct Bridge {
    pub state: Buffer,
    pub estimate: Buffer,
    pub guidance: Option<Direction>,
    pub seed: u64,
}

macro_rules! operations {
    ($($name:ident),*) => {
        #[derive(Clone)]
        pub enum Op {
            $($name($name)),*
        }

        $(impl From<$name> for Op {
            fn from(op: $name) -> Self {
                Self::$name(op)
            }
        })*
    };
}

operations!(Conv, Norm, Pool, Attention, Unfold, Fold, Separable, Bridge);

impl Op {
    /// The buffers that the operation only reads.
    pub fn inputs(&self) -> Vec<Buffer> {
        match self {
            Self::Conv(op) => {
                let (skip, more_skip) = match op.skip {
                    Skip::None => (None, None),
                    Skip::Identity(buffer) | Skip::Doubled(buffer) => (Some(buffer), None),
                    Skip::Projection { input, .. } => (Some(input.first), input.second),
                };
                let affine = op.activate.map(|activate| activate.affine);
                list([op.input.first], [op.input.second, affine, skip, more_skip])
            }
            Self::Norm(op) => op.moments.parts().collect(),
            Self::Pool(op) => vec![op.input, op.affine],
            Self::Attention(op) => vec![op.qkv],
            Self::Unfold(op) => op.planes.parts().collect(),
            Self::Fold(op) => list([op.patches], [op.state]),
            Self::Separable(op) => list([op.input], [op.addend]),
            Self::Bridge(op) => list([op.estimate], [op.guidance.as_ref().map(|to| to.values)]),
        }
    }

    pub fn outputs(&self) -> Vec<Buffer> {
        match self {
            Self::Conv(op) => list([op.output], [op.moments]),
            Self::Norm(op) => vec![op.affine, op.groups],
            Self::Pool(op) => vec![op.activated, op.plain],
            Self::Attention(op) => vec![op.output, op.log_sums],
            Self::Unfold(op) => vec![op.patches],
            Self::Fold(op) => vec![op.output],
            Self::Separable(op) => vec![op.output],
            Self::Bridge(op) => vec![op.state],
        }
    }
}

fn list<const N: usize, const M: usize>(
    always: [Buffer; N],
    sometimes: [Option<Buffer>; M],
) -> Vec<Buffer> {
    always.into_iter().chain(sometimes.into_iter().flatten()).collect()
}
