//! One sampling step as plans: whole, or cut into the tiles' part and the picture's part.

use super::network_pass::NetworkPass;
use super::{Guidance, Inputs, Method, Sampler};
use crate::operator::{Degradation, Frame, Operator};
use crate::plan::{Bridge, Buffer, Concat, Direction, Plan, Shape};
use crate::unet::Network;

/// The network on a batch of tiles.
pub struct TilePlan {
    pub plan: Plan,
    pub state: Buffer,
    pub condition: Option<Buffer>,
    /// With a direction, the output is that direction pulled back. Without, it is the estimate.
    pub direction: Option<Buffer>,
    pub output: Buffer,
}

/// The rest of a step, on one whole picture whose estimate was blended from tiles.
pub struct PicturePlan {
    pub plan: Plan,
    pub inputs: Inputs,
    pub estimate: Buffer,
    /// For the deep method: the direction, and the buffer that must hold it pulled back before the
    /// plan's last operation runs.
    pub deep: Option<[Buffer; 2]>,
}

impl Sampler {
    /// The whole step for a batch of pictures.
    pub fn plan(
        &self,
        network: &Network,
        degradation: &Degradation,
        frame: &Frame,
        batch: usize,
    ) -> (Plan, Inputs) {
        let (mut plan, inputs, operator) = self.begin(degradation, frame, batch);
        let pass = NetworkPass::new(
            &mut plan,
            network,
            Concat { first: inputs.state, second: inputs.condition },
            self.clamp,
        );
        let mut guidance = operator.map(|operator| {
            self.direction(&mut plan, degradation, &*operator, &inputs, pass.estimate)
        });
        if let (Method::CddbDeep, Some(direction)) = (self.method, &mut guidance) {
            let lifted = plan.lifted(direction);
            *direction = pass.pull_back(&mut plan, lifted).into();
        }
        self.update(&mut plan, &inputs, pass.estimate, guidance);
        (plan, inputs)
    }

    pub fn tile_plan(&self, network: &Network, shape: Shape, pulls_back: bool) -> TilePlan {
        let mut plan = Plan::new(self.steps());
        let state = plan.kept_planes(shape);
        let condition = self.settings.cond_x1.then(|| plan.kept_planes(shape));
        let direction = pulls_back.then(|| plan.kept_planes(shape));
        let pass = NetworkPass::new(
            &mut plan,
            network,
            Concat { first: state, second: condition },
            self.clamp,
        );
        let output =
            direction.map_or(pass.estimate, |direction| pass.pull_back(&mut plan, direction));
        plan.keep(output);
        TilePlan { plan, state, condition, direction, output }
    }

    pub fn picture_plan(&self, degradation: &Degradation, frame: &Frame) -> PicturePlan {
        let (mut plan, inputs, operator) = self.begin(degradation, frame, 1);
        let estimate = plan.kept_planes(inputs.state.shape);
        let mut guidance = operator
            .map(|operator| self.direction(&mut plan, degradation, &*operator, &inputs, estimate));
        let mut deep = None;
        if let (Method::CddbDeep, Some(direction)) = (self.method, &mut guidance) {
            let (lifted, pulled_back) = (plan.lifted(direction), plan.kept_planes(estimate.shape));
            deep = Some([plan.keep(lifted), pulled_back]);
            *direction = pulled_back.into();
        }
        self.update(&mut plan, &inputs, estimate, guidance);
        PicturePlan { plan, inputs, estimate, deep }
    }

    /// A plan with its inputs, and the operator if the method uses it.
    fn begin(
        &self,
        degradation: &Degradation,
        frame: &Frame,
        batch: usize,
    ) -> (Plan, Inputs, Option<Box<dyn Operator>>) {
        let (mut plan, shape) = (Plan::new(self.steps()), frame.shape(batch));
        let known = degradation.known_buffer(&mut plan, shape);
        let operator = (self.method != Method::Ddb).then(|| degradation.operator(frame, known));
        let observed = operator.iter().flat_map(|operator| operator.observed_shapes(shape));
        let reads_start = known.is_some() || plan.steps().iter().any(|step| step.next_start != 0.0);
        let inputs = Inputs {
            state: plan.kept_planes(shape),
            condition: self.settings.cond_x1.then(|| plan.kept_planes(shape)),
            start: reads_start.then(|| plan.kept_planes(shape)),
            known,
            observed: observed.map(|shape| plan.kept_planes(shape)).collect(),
        };
        (plan, inputs, operator)
    }

    /// The sum of the directions of every consistency step from `estimate`.
    fn direction(
        &self,
        plan: &mut Plan,
        degradation: &Degradation,
        operator: &dyn Operator,
        inputs: &Inputs,
        estimate: Buffer,
    ) -> Direction {
        let from = |plan: &mut Plan, x| {
            let mut residual = operator.residual(plan, &inputs.observed, x);
            if self.guidance == Guidance::Pinv {
                return operator.pseudo_inverse(plan, residual, degradation.damping());
            }
            if degradation.noise_sigma > 0.0 {
                residual = plan.sum(&[(degradation.adjoint_damping() as f32, residual)]);
            }
            operator.adjoint(plan, residual).expect("the options refuse a task without an adjoint")
        };
        let mut total = from(plan, estimate);
        for _ in 1..self.gradient_steps {
            let so_far = plan.lifted(&total);
            let moved = plan.sum(&[(1.0, estimate), (self.strength() as f32, so_far)]);
            let further = from(plan, moved);
            let further = plan.lifted(&further);
            total = plan.sum(&[(1.0, so_far), (1.0, further)]).into();
        }
        total
    }

    fn update(
        &self,
        plan: &mut Plan,
        inputs: &Inputs,
        estimate: Buffer,
        guidance: Option<Direction>,
    ) {
        plan.push(Bridge {
            state: inputs.state,
            estimate,
            guidance,
            start: inputs.start,
            known: inputs.known,
            seed: self.seed,
        });
    }
}
