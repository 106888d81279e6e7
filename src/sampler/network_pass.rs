//! The clean estimate, and the transpose of its Jacobian.

use crate::plan::{Band, Buffer, Concat, Cotangent, Fold, Plan, SeparableMap, Shape, mirrored};
use crate::unet::{Network, Tape};

/// A size that the network cannot halve often enough is mirrored up to one that it can, and the
/// estimate is cut back.
struct Padding {
    extend: SeparableMap,
    crop: SeparableMap,
}

impl Padding {
    fn new(shape: Shape, multiple: usize) -> Option<Self> {
        let padded = |size: usize| size.next_multiple_of(multiple);
        let map = |band: &dyn Fn(usize) -> Band| {
            SeparableMap::from_sizes(shape.height, shape.width, band)
        };
        (shape != shape.with_size(padded(shape.height), padded(shape.width))).then(|| Self {
            extend: map(&|size| {
                Band::selection(size, padded(size), |at| mirrored(at as isize, size))
            }),
            crop: map(&|size| Band::selection(padded(size), size, |at| at)),
        })
    }
}

pub struct NetworkPass<'a> {
    pub estimate: Buffer,
    /// The estimate before it is cut back, if it is clamped.
    clamped: Option<Buffer>,
    tape: Tape<'a>,
    padding: Option<Padding>,
}

impl<'a> NetworkPass<'a> {
    /// Appends the clean estimate of `input.first`.
    pub fn new(plan: &mut Plan, network: &'a Network, input: Concat, clamp: bool) -> Self {
        let padding = Padding::new(input.first.shape, network.size_multiple());
        let mut extend =
            |planes| padding.as_ref().map_or(planes, |padding| plan.apply(&padding.extend, planes));
        let input = Concat { first: extend(input.first), second: input.second.map(extend) };
        let tape = network.forward(plan, input);
        let output = plan.planes(input.first.shape);
        plan.push(Fold {
            patches: tape.patches,
            state: Some(input.first),
            scale: None,
            clamp,
            output,
        });
        let estimate = padding.as_ref().map_or(output, |padding| plan.apply(&padding.crop, output));
        Self { estimate, clamped: clamp.then_some(output), tape, padding }
    }

    /// Appends `(d estimate / d state)^T direction`.
    pub fn pull_back(&self, plan: &mut Plan, direction: Buffer) -> Buffer {
        let direction = self
            .padding
            .as_ref()
            .map_or(direction, |padding| plan.apply(&padding.crop.transposed(), direction));
        let (cotangent, output) = (plan.planes(direction.shape), plan.planes(direction.shape));
        let scale = plan.planes(direction.shape.with_channels(1).with_size(1, 1));
        plan.push(Cotangent { direction, estimate: self.clamped, output: cotangent, scale });
        let patches = self.tape.backward(plan, cotangent);
        // The estimate is linear in the state and the network, so the same fold forms the transpose.
        plan.push(Fold {
            patches,
            state: Some(cotangent),
            scale: Some(scale),
            clamp: false,
            output,
        });
        self.padding
            .as_ref()
            .map_or(output, |padding| plan.apply(&padding.extend.transposed(), output))
    }
}
