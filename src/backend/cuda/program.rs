//! A plan on a card: its memory and its graph.

use std::ops::Range;
use std::sync::Arc;

use half::f16;
use half::slice::HalfFloatSliceExt;
use half::vec::HalfFloatVecExt;

use super::Filters;
use super::driver::{Allocation, Gpu, Graph};
use super::lower::{Bases, Layouts, lower};
use crate::backend::Program;
use crate::error::Result;
use crate::plan::{Buffer, Conv, Layout, Placement, Plan};

pub struct CudaProgram {
    graph: Graph,
    working: Arc<Allocation>,
    tables: Arc<Allocation>,
    placement: Placement,
    /// What the counter on the device will hold when the queued steps end.
    next_step: usize,
    /// Holds the modules that the graph launches from.
    _gpu: Arc<Gpu>,
}

impl CudaProgram {
    pub fn new(gpu: Arc<Gpu>, plan: &Plan, layouts: Layouts, filters: &Filters) -> Result<Self> {
        let filter = |conv: &Conv| filters[&conv.filter.id()].address();
        let working = Arc::new(gpu.allocate(layouts.working_bytes())?);
        let lower_at = |tables| {
            lower(plan, &layouts, &Bases { working: working.address(), tables, filter: &filter })
        };
        // The launches need the tables' address, and the tables' size comes from lowering.
        let tables = Arc::new(gpu.allocate(lower_at(0).tables.len())?);
        let lowered = lower_at(tables.address());
        tables.write(0, &lowered.tables)?;

        let operands = filters.values().chain([&working, &tables]).cloned().collect();
        let graph = gpu.capture(&lowered.launches, operands)?;
        Ok(Self { graph, working, tables, placement: layouts.placement, next_step: 0, _gpu: gpu })
    }
}

impl Program for CudaProgram {
    fn write(&mut self, buffer: Buffer, values: &[f32]) -> Result<()> {
        assert_eq!(values.len(), buffer.shape.elements());
        let offset = self.placement.range(buffer).start;
        match buffer.layout {
            Layout::Activation => self
                .working
                .write(offset, bytemuck::cast_slice(&Vec::<f16>::from_f32_slice(values))),
            _ => self.working.write(offset, bytemuck::cast_slice(values)),
        }
    }

    fn run(&mut self, steps: Range<usize>) -> Result<()> {
        if steps.start != self.next_step {
            self.tables.write(0, &(steps.start as i32).to_le_bytes())?;
        }
        self.next_step = steps.end;
        steps.into_iter().try_for_each(|_| self.graph.launch())
    }

    fn read(&mut self, buffer: Buffer) -> Result<Vec<f32>> {
        let (offset, count) = (self.placement.range(buffer).start, buffer.shape.elements());
        if buffer.layout == Layout::Activation {
            let mut halves = vec![f16::ZERO; count];
            self.working.read(offset, bytemuck::cast_slice_mut(&mut halves))?;
            return Ok(halves.to_f32_vec());
        }
        let mut values = vec![0.0; count];
        self.working.read(offset, bytemuck::cast_slice_mut(&mut values))?;
        Ok(values)
    }

    fn is_asynchronous(&self) -> bool {
        true
    }
}
