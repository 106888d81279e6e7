//! Bridges and methods: a table of coefficients for each step, and the plan that reads it.

mod method;
pub mod schedule;
mod step_plan;

pub use method::{Guidance, Method};
use schedule::Schedule;
pub use step_plan::StepPlan;

use crate::checkpoint::Settings;
use crate::plan::Step;

/// How to sample, with every default resolved.
#[derive(Clone, Debug)]
pub struct Sampler {
    pub settings: Settings,
    pub method: Method,
    pub guidance: Guidance,
    pub nfe: usize,
    pub step_size: f64,
    pub ot_ode: bool,
    pub clamp: bool,
    pub seed: u64,
}

impl Sampler {
    /// Each step goes from the first index to the second.
    fn transitions(&self) -> Vec<(usize, usize)> {
        let indices = schedule::indices(self.settings.interval, self.nfe);
        indices.windows(2).rev().map(|pair| (pair[1], pair[0])).collect()
    }

    /// The network's time input at each step.
    pub fn times(&self) -> Vec<f32> {
        let schedule = Schedule::new(&self.settings);
        self.transitions().iter().map(|&(from, _)| schedule.time(from) as f32).collect()
    }

    pub fn steps(&self) -> Vec<Step> {
        let schedule = Schedule::new(&self.settings);
        let step = |&(from, to): &(usize, usize)| {
            let kept = (schedule.gamma(to) / schedule.gamma(from)).powi(2);
            let noise =
                if self.ot_ode || to == 0 { 0.0 } else { (1.0 - kept).sqrt() * schedule.gamma(to) };
            let factor = if self.guidance == Guidance::Released { 2.0 } else { 1.0 };
            Step {
                estimate_state: 1.0,
                estimate_network: -schedule.gamma(from) as f32,
                next_estimate: (1.0 - kept) as f32,
                next_state: kept as f32,
                next_guidance: (factor * (1.0 - kept) * self.step_size) as f32,
                noise: noise as f32,
                ..Step::default()
            }
        };
        self.transitions().iter().map(step).collect()
    }
}
