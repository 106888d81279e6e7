//! One sampling step as plans: whole, or cut into the tiles' part and the picture's part.

use super::{Inputs, Method, Prior, PriorKind, Sampler};
use crate::operator::{Degradation, Frame, Operator};
use crate::plan::{Bridge, Buffer, Concat, Direction, Plan, Shape};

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

/// What a step is guided by.
pub(super) struct Problem<'a> {
    pub degradation: &'a Degradation,
    pub operator: &'a dyn Operator,
    pub inputs: &'a Inputs,
}

impl Sampler {
    /// The whole step for a batch of pictures.
    pub fn plan(
        &self,
        prior: &Prior,
        degradation: &Degradation,
        frame: &Frame,
        batch: usize,
    ) -> (Plan, Inputs) {
        let (mut plan, inputs, operator) = self.begin(degradation, frame, batch);
        let problem =
            operator.as_deref().map(|operator| Problem { degradation, operator, inputs: &inputs });
        let (estimate, pass) = prior.estimate(
            &mut plan,
            Concat { first: inputs.state, second: inputs.condition },
            self.clamp,
        );
        let pull_back = |plan: &mut Plan, direction| {
            pass.as_ref().expect("a deep method has a U-Net").pull_back(plan, direction)
        };
        self.update(&mut plan, &inputs, problem.as_ref(), estimate, pull_back);
        (plan, inputs)
    }

    pub fn tile_plan(&self, prior: &Prior, shape: Shape, pulls_back: bool) -> TilePlan {
        let mut plan = Plan::new(self.steps());
        let state = plan.kept_planes(shape);
        let condition = self.is_conditioned().then(|| plan.kept_planes(shape));
        let direction = pulls_back.then(|| plan.kept_planes(shape));
        let (estimate, pass) =
            prior.estimate(&mut plan, Concat { first: state, second: condition }, self.clamp);
        let output = direction
            .zip(pass)
            .map_or(estimate, |(direction, pass)| pass.pull_back(&mut plan, direction));
        plan.keep(output);
        TilePlan { plan, state, condition, direction, output }
    }

    pub fn picture_plan(&self, degradation: &Degradation, frame: &Frame) -> PicturePlan {
        let (mut plan, inputs, operator) = self.begin(degradation, frame, 1);
        let problem =
            operator.as_deref().map(|operator| Problem { degradation, operator, inputs: &inputs });
        let (estimate, mut deep) = (plan.kept_planes(inputs.state.shape), None);
        let leave_to_tiles = |plan: &mut Plan, direction| {
            deep.insert([plan.keep(direction), plan.kept_planes(estimate.shape)])[1]
        };
        self.update(&mut plan, &inputs, problem.as_ref(), estimate, leave_to_tiles);
        PicturePlan { plan, inputs, estimate, deep }
    }

    fn is_conditioned(&self) -> bool {
        self.settings.cond_x1 && self.method.prior() == PriorKind::Bridge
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
        let resets_known = known.is_some() && self.method.prior() == PriorKind::Bridge;
        let reads_start = resets_known || plan.steps().iter().any(|step| step.next_start != 0.0);
        let inputs = Inputs {
            state: plan.kept_planes(shape),
            condition: self.is_conditioned().then(|| plan.kept_planes(shape)),
            start: reads_start.then(|| plan.kept_planes(shape)),
            known,
            observed: observed.map(|shape| plan.kept_planes(shape)).collect(),
            carried: (0..2)
                .filter(|_| self.method == Method::AdmmTv)
                .map(|_| plan.kept_planes(shape))
                .collect(),
        };
        (plan, inputs, operator)
    }

    /// Appends all that follows the estimate. For a deep method, only the bridge follows `pull_back`.
    fn update(
        &self,
        plan: &mut Plan,
        inputs: &Inputs,
        problem: Option<&Problem>,
        estimate: Buffer,
        pull_back: impl FnOnce(&mut Plan, Buffer) -> Buffer,
    ) {
        let mut guidance = problem.and_then(|problem| self.direction(plan, problem, estimate));
        if let Some(direction) = guidance.as_mut().filter(|_| self.method.is_deep()) {
            let lifted = plan.lifted(direction);
            *direction = Direction::from(pull_back(plan, lifted));
        }
        let known = inputs.start.and(inputs.known);
        plan.push(Bridge {
            state: inputs.state,
            estimate,
            guidance,
            start: inputs.start,
            known,
            seed: self.seed,
        });
        if let (Method::Ddrm, Some(problem)) = (self.method, problem) {
            self.redraw_measured(plan, problem, estimate);
        }
    }
}
