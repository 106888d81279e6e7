//! The CUDA backend: a plan is lowered to launches, and captured as one graph.

mod card;
mod conv;
pub mod conv_tile;
mod driver;
mod launch;
mod lower;
mod network;
mod planes;
mod program;
mod weights;

use std::collections::HashMap;
use std::sync::Arc;

use driver::{Allocation, Gpu};
pub use lower::Layouts;
use program::CudaProgram;

use super::{Backend, Program, pack_missing};
use crate::error::Result;
use crate::plan::Plan;

type Filters = HashMap<u64, Arc<Allocation>>;

pub struct Cuda {
    gpu: Arc<Gpu>,
    filters: Filters,
}

impl Cuda {
    pub fn open(ordinal: usize) -> Result<Self> {
        Ok(Self { gpu: Arc::new(Gpu::open(ordinal)?), filters: Filters::new() })
    }

    /// Loads `plan` with the given tiles in place of the card's own choice.
    pub fn load_with(&mut self, plan: &Plan, layouts: Layouts) -> Result<Box<dyn Program>> {
        let wanted = plan.convolutions().map(|conv| (conv.filter.id(), conv));
        pack_missing(&mut self.filters, wanted, |conv| {
            self.gpu.upload(bytemuck::cast_slice(&weights::pack(conv)?)).map(Arc::new)
        })?;
        Ok(Box::new(CudaProgram::new(self.gpu.clone(), plan, layouts, &self.filters)?))
    }
}

impl Backend for Cuda {
    fn description(&self) -> String {
        format!("cuda:{} ({})", self.gpu.ordinal(), self.gpu.card().name)
    }

    fn load(&mut self, plan: Plan) -> Result<Box<dyn Program>> {
        self.load_with(&plan, Layouts::new(&plan, self.gpu.card()))
    }

    fn free_bytes(&self) -> Option<usize> {
        self.gpu.free_bytes().ok()
    }

    fn working_bytes(&self, plan: &Plan) -> usize {
        Layouts::new(plan, self.gpu.card()).working_bytes()
    }
}
