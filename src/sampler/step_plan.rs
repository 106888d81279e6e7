//! One sampling step as a plan: the network, the operator and the update.

use super::{Guidance, Method, Sampler};
use crate::operator::{self, Task};
use crate::plan::{Band, Bridge, Buffer, Concat, Fold, Plan, SeparableMap, Shape, mirrored};
use crate::unet::Network;

/// The buffers of a step that the host fills, and reads the result from.
#[derive(Clone, Copy)]
pub struct StepPlan {
    pub state: Buffer,
    /// The bridge's far end, for a network that is conditioned on it.
    pub start: Option<Buffer>,
    pub measurement: Option<Buffer>,
}

impl Sampler {
    /// The step that restores pictures of `shape`.
    pub fn plan(&self, network: &Network, task: Task, shape: Shape) -> (Plan, StepPlan) {
        let mut plan = Plan::new(self.steps());
        let state = plan.kept_planes(shape);
        let start = self.settings.cond_x1.then(|| plan.kept_planes(shape));
        let measured = shape.with_size(shape.height / task.scale(), shape.width / task.scale());
        let measurement = (self.method != Method::Ddb).then(|| plan.kept_planes(measured));

        let estimate = self.estimate(&mut plan, network, Concat { first: state, second: start });
        let guidance = measurement.map(|y| {
            let operator = operator::for_task(task, shape.height, shape.width);
            let residual = operator.residual(&mut plan, y, estimate);
            match self.guidance {
                Guidance::Pinv => operator.pseudo_inverse(&mut plan, residual),
                Guidance::Adjoint | Guidance::Released => operator.adjoint(&mut plan, residual),
            }
        });
        plan.push(Bridge { state, estimate, guidance, seed: self.seed });
        (plan, StepPlan { state, start, measurement })
    }

    /// Appends the clean estimate. A size that the network cannot halve often enough is mirrored
    /// up to one that it can, and the estimate is cut back.
    fn estimate(&self, plan: &mut Plan, network: &Network, input: Concat) -> Buffer {
        let shape = input.first.shape;
        let padded = |size: usize| size.next_multiple_of(network.size_multiple());
        let run = |plan: &mut Plan, input: Concat| {
            let patches = network.forward(plan, input);
            let output = plan.planes(input.first.shape);
            plan.push(Fold { patches, state: Some(input.first), clamp: self.clamp, output });
            output
        };
        if shape == shape.with_size(padded(shape.height), padded(shape.width)) {
            return run(plan, input);
        }
        let map = |band: &dyn Fn(usize) -> Band| {
            SeparableMap::from_sizes(shape.height, shape.width, band)
        };
        let pad =
            map(&|size| Band::selection(size, padded(size), |at| mirrored(at as isize, size)));
        let crop = map(&|size| Band::selection(padded(size), size, |at| at));
        let input = Concat {
            first: plan.apply(&pad, input.first),
            second: input.second.map(|b| plan.apply(&pad, b)),
        };
        let estimate = run(plan, input);
        plan.apply(&crop, estimate)
    }
}
