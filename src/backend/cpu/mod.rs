//! The CPU backend: f32, on all cores, with the instruction set chosen at run time.

mod attention;
mod bridge;
mod conv;
mod gemm;
mod input;
mod memory;
mod norm;
mod patches;
mod pointwise;
mod pool;
mod separable;
mod simd;
mod weights;
mod winograd;

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use memory::{Arena, Inputs, Outputs, ScratchPool};
use rayon::ThreadPool;
pub use simd::Isa;
use weights::PackedFilter;

use super::{Backend, Program, pack_missing};
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Buffer, Op, Plan, Step};

type Filters = HashMap<u64, Arc<PackedFilter>>;

pub struct Cpu {
    isa: Isa,
    threads: Arc<ThreadPool>,
    filters: Filters,
}

impl Cpu {
    /// With no count of threads, one for each core.
    pub fn new(threads: Option<usize>) -> Result<Self> {
        Self::with_isa(Isa::best(), threads)
    }

    pub fn with_isa(isa: Isa, threads: Option<usize>) -> Result<Self> {
        let threads = rayon::ThreadPoolBuilder::new().num_threads(threads.unwrap_or(0)).build();
        let threads = threads.map_err(|error| {
            Error::new(ErrorKind::Device, format!("cannot start threads: {error}"), "ask for fewer")
        })?;
        Ok(Self { isa, threads: Arc::new(threads), filters: Filters::new() })
    }
}

impl Backend for Cpu {
    fn description(&self) -> String {
        let threads = self.threads.current_num_threads();
        format!(
            "CPU ({}, {threads} thread{})",
            self.isa.name(),
            if threads == 1 { "" } else { "s" }
        )
    }

    fn load(&mut self, plan: Plan) -> Result<Box<dyn Program>> {
        self.threads.install(|| {
            let filters = plan.convolutions().flat_map(|conv| {
                [&conv.filter].into_iter().chain(conv.projection().map(|(_, filter)| filter))
            });
            let wanted = filters.map(|filter| (filter.id(), filter));
            pack_missing(&mut self.filters, wanted, |filter| {
                PackedFilter::new(filter).map(Arc::new)
            })
        })?;
        Ok(Box::new(CpuProgram {
            isa: self.isa,
            threads: self.threads.clone(),
            filters: self.filters.clone(),
            arena: Arena::new(&plan)?,
            scratch: ScratchPool::default(),
            plan,
        }))
    }

    fn free_bytes(&self) -> Option<usize> {
        memory::available_bytes()
    }

    fn working_bytes(&self, plan: &Plan) -> usize {
        memory::place(plan).bytes()
    }
}

struct CpuProgram {
    isa: Isa,
    threads: Arc<ThreadPool>,
    filters: Filters,
    arena: Arena,
    scratch: ScratchPool,
    plan: Plan,
}

/// All that a kernel may read.
struct Context<'a> {
    isa: Isa,
    inputs: Inputs<'a>,
    filters: &'a Filters,
    scratch: &'a ScratchPool,
    step_index: usize,
    step: &'a Step,
}

impl Program for CpuProgram {
    fn write(&mut self, buffer: Buffer, values: &[f32]) -> Result<()> {
        self.arena.split(&[buffer]).1.take(buffer).copy_from_slice(values);
        Ok(())
    }

    fn run(&mut self, steps: Range<usize>) -> Result<()> {
        let Self { isa, filters, arena, scratch, plan, .. } = self;
        self.threads.install(|| {
            for step_index in steps {
                for op in plan.ops() {
                    let (inputs, outputs) = arena.split(&op.outputs());
                    let step = &plan.steps()[step_index];
                    execute(
                        op,
                        &Context { isa: *isa, inputs, filters, scratch, step_index, step },
                        outputs,
                    );
                }
            }
        });
        Ok(())
    }

    fn read(&mut self, buffer: Buffer) -> Result<Vec<f32>> {
        Ok(self.arena.split(&[]).0.get(buffer).to_vec())
    }

    fn is_asynchronous(&self) -> bool {
        false
    }
}

fn execute(op: &Op, context: &Context, outputs: Outputs) {
    match op {
        Op::Conv(op) => conv::run(op, context, outputs),
        Op::Norm(op) => norm::run(op, context, outputs),
        Op::Pool(op) => pool::run(op, context, outputs),
        Op::Attention(op) => attention::run(op, context, outputs),
        Op::Unfold(op) => patches::unfold(op, context, outputs),
        Op::Fold(op) => patches::fold(op, context, outputs),
        Op::Separable(op) => separable::run(op, context, outputs),
        Op::Bridge(op) => bridge::run(op, context, outputs),
    }
}
