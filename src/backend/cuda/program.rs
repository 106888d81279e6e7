//! A plan on a card: its memory, its stream and its graph.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use half::f16;
use half::slice::HalfFloatSliceExt;
use half::vec::HalfFloatVecExt;

use super::driver::{Allocation, Gpu, Graph, Stream};
use super::launch::Launch;
use super::lower::{Bases, Layouts, lower};
use crate::backend::{Filters, Program, Timing};
use crate::error::Result;
use crate::plan::{Buffer, Conv, Layout, Placement, Plan};

pub struct CudaProgram {
    /// First, so that its work ends before the memory below is freed.
    stream: Stream,
    graph: Graph,
    launches: Vec<Launch>,
    working: Allocation,
    tables: Allocation,
    _filters: Filters<Allocation>,
    placement: Placement,
    /// What the counter on the device will hold when the queued steps end.
    next_step: usize,
}

impl CudaProgram {
    pub fn new(
        gpu: &Arc<Gpu>,
        plan: &Plan,
        layouts: Layouts,
        filters: Filters<Allocation>,
    ) -> Result<Self> {
        let filter = |conv: &Conv| filters[&conv.filter.id()].address();
        let working = Allocation::new(gpu, layouts.working_bytes())?;
        let lower_at = |tables| {
            lower(
                plan,
                gpu.card(),
                &layouts,
                &Bases { working: working.address(), tables, filter: &filter },
            )
        };
        // The launches need the tables' address, and the tables' size comes from lowering.
        let tables = Allocation::new(gpu, lower_at(0).tables.len())?;
        let lowered = lower_at(tables.address());

        let stream = Stream::new(gpu.clone())?;
        stream.write_once(&tables, 0, &lowered.tables)?;
        let graph = stream.capture(&lowered.launches)?;
        Ok(Self {
            stream,
            graph,
            launches: lowered.launches,
            working,
            tables,
            _filters: filters,
            placement: layouts.placement,
            next_step: 0,
        })
    }

    fn seek(&mut self, steps: &Range<usize>) -> Result<()> {
        if std::mem::replace(&mut self.next_step, steps.end) == steps.start {
            return Ok(());
        }
        self.stream.write_once(&self.tables, 0, &(steps.start as i32).to_le_bytes())
    }
}

impl Program for CudaProgram {
    fn write(&mut self, buffer: Buffer, values: &[f32]) -> Result<()> {
        assert_eq!(values.len(), buffer.shape.elements());
        let offset = self.placement.range(buffer).start;
        if buffer.layout == Layout::Activation {
            return self.stream.upload(
                &self.working,
                offset,
                bytemuck::cast_slice(&Vec::<f16>::from_f32_slice(values)),
            );
        }
        self.stream.upload(&self.working, offset, bytemuck::cast_slice(values))
    }

    fn run(&mut self, steps: Range<usize>) -> Result<()> {
        self.seek(&steps)?;
        steps.into_iter().try_for_each(|_| self.graph.launch())
    }

    fn read(&mut self, buffer: Buffer) -> Result<Vec<f32>> {
        let range = self.placement.range(buffer);
        let bytes = self.stream.download(&self.working, range.start, range.len())?;
        Ok(match buffer.layout {
            Layout::Activation => bytemuck::cast_slice::<_, f16>(bytes).to_f32_vec(),
            _ => bytemuck::cast_slice(bytes).to_vec(),
        })
    }

    fn timed_step(&mut self, step: usize) -> Result<Duration> {
        self.seek(&(step..step + 1))?;
        Ok(self.stream.time_each(1, |_| self.graph.launch())?[0])
    }

    fn profile(&mut self, step: usize) -> Result<Vec<Timing>> {
        self.seek(&(step..step + 1))?;
        let times = self
            .stream
            .time_each(self.launches.len(), |index| self.stream.launch(&self.launches[index]))?;
        Ok(self
            .launches
            .iter()
            .zip(times)
            .map(|(launch, time)| Timing { op: launch.op, kernel: launch.kernel.name, time })
            .collect())
    }
}
