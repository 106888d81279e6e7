//! Executing plans. The two backends differ in their kernels alone.

pub mod cpu;
pub mod cuda;

use std::collections::{HashMap, HashSet};
use std::ops::Range;

use rayon::prelude::*;

use crate::error::Result;
use crate::plan::{Buffer, Plan};

pub trait Backend: Send {
    /// For people: the device's name.
    fn description(&self) -> String;

    /// Allocates all that the plan needs. Packed weights stay for later plans.
    fn load(&mut self, plan: Plan) -> Result<Box<dyn Program>>;

    /// Bytes that a further plan could use, if the device tells.
    fn free_bytes(&self) -> Option<usize>;

    /// Bytes that a plan needs apart from its weights.
    fn working_bytes(&self, plan: &Plan) -> usize;
}

/// A plan that is ready to run. Only kept buffers may be written and read, as f32 in the order of
/// their layout.
pub trait Program: Send {
    fn write(&mut self, buffer: Buffer, values: &[f32]) -> Result<()>;

    /// Starts these steps of the plan, and may return before they end.
    fn run(&mut self, steps: Range<usize>) -> Result<()>;

    /// Waits for all that was started.
    fn read(&mut self, buffer: Buffer) -> Result<Vec<f32>>;

    /// Whether [`Program::run`] only queues its work.
    fn is_asynchronous(&self) -> bool;
}

/// Adds to `packed` each of `wanted` that it lacks, packing them in parallel.
fn pack_missing<Source: Send, Packed: Send>(
    packed: &mut HashMap<u64, Packed>,
    wanted: impl Iterator<Item = (u64, Source)>,
    pack: impl Fn(Source) -> Result<Packed> + Sync,
) -> Result<()> {
    let mut seen = HashSet::new();
    let missing: Vec<_> =
        wanted.filter(|(id, _)| !packed.contains_key(id) && seen.insert(*id)).collect();
    let fresh = missing.into_par_iter().map(|(id, source)| Ok((id, pack(source)?)));
    packed.extend(fresh.collect::<Result<Vec<_>>>()?);
    Ok(())
}
