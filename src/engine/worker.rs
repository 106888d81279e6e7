//! Restoring batches on one device.

use std::sync::Arc;

use super::restorer::{Restorer, Unit};
use super::tiled::TiledRun;
use crate::backend::{Backend, Program};
use crate::error::{ErrorKind, Result};
use crate::operator::{Frame, Measurement};
use crate::plan::Plan;
use crate::sampler::{Inputs, TilePlan};

/// Hears how many units took a step, and may end the work by an error.
pub type Progress<'a> = &'a mut dyn FnMut(usize) -> Result<()>;

/// How many units go through the network together.
#[derive(Clone, Copy, Debug)]
pub struct Batching {
    /// Default: from free memory.
    pub size: Option<usize>,
    pub kernels: KernelsFor,
}

/// The batch that a card's kernels are chosen for, which decides a result's last bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KernelsFor {
    /// The fastest.
    EachBatch,
    /// A picture has the same bits in any company, at some cost when it is alone.
    FullBatch,
    /// A picture has the bits that it would have alone, at some cost in company.
    #[cfg_attr(not(feature = "serve"), expect(dead_code))]
    OnePicture,
}

impl Batching {
    /// A batch size that is given fixes the kernels, whatever they would `otherwise` be for.
    pub fn new(size: Option<usize>, otherwise: KernelsFor) -> Self {
        Self { size, kernels: size.map_or(otherwise, |_| KernelsFor::FullBatch) }
    }
}

/// It keeps the programs of the last unit that it met.
pub struct Worker {
    pub restorer: Arc<Restorer>,
    backend: Arc<dyn Backend>,
    batching: Batching,
    current: Option<Current>,
}

struct Current {
    unit: Unit,
    capacity: usize,
    whole: Option<(Box<dyn Program>, Inputs)>,
    /// For estimates, and for pulling back.
    tiles: [Option<(Box<dyn Program>, TilePlan)>; 2],
}

impl Worker {
    pub fn new(restorer: Arc<Restorer>, backend: Arc<dyn Backend>, batching: Batching) -> Self {
        Self { restorer, backend, batching, current: None }
    }

    /// How many of `unit` make a full batch.
    pub fn capacity(&mut self, unit: Unit) -> usize {
        self.switch_to(unit).capacity
    }

    fn switch_to(&mut self, unit: Unit) -> &mut Current {
        // The programs of another unit go first, to make room.
        let current =
            self.current.take().filter(|current| current.unit == unit).unwrap_or_else(|| Current {
                unit,
                capacity: self.batching.size.unwrap_or_else(|| self.fitting_batch(unit)),
                whole: None,
                tiles: [None, None],
            });
        self.current.insert(current)
    }

    /// A power of two, so that a little more or less free memory seldom changes it.
    fn fitting_batch(&self, unit: Unit) -> usize {
        /// The weights may not be there yet, and another worker shares the device.
        const SHARE_OF_FREE_MEMORY: usize = 4;
        let Restorer { prior, sampler, degradation, .. } = &*self.restorer;
        let (plan, shape) = match unit {
            Unit::Whole(frame) => (sampler.plan(prior, degradation, &frame, 1).0, frame.shape(1)),
            Unit::Tile(shape) => {
                (sampler.tile_plan(prior, shape, sampler.method.is_deep()).plan, shape)
            }
        };
        let fitting = self
            .backend
            .free_bytes()
            .map_or(1, |free| free / SHARE_OF_FREE_MEMORY / self.backend.working_bytes(&plan));
        1 << fitting.min(self.backend.ample_pixels() / shape.pixels()).clamp(1, 64).ilog2()
    }

    /// The last states of pictures that have one unit. When memory runs out, the batch is halved.
    pub fn restore(
        &mut self,
        pictures: &[&Measurement],
        progress: Progress,
    ) -> Result<Vec<Vec<f32>>> {
        let unit = self.restorer.units(&pictures[0].frame).0;
        let mut states = Vec::new();
        while states.len() < pictures.len() {
            let (rest, capacity) = (&pictures[states.len()..], self.capacity(unit));
            let outcome = match unit {
                Unit::Whole(frame) => {
                    self.restore_whole(&frame, &rest[..capacity.min(rest.len())], progress)
                }
                Unit::Tile(_) => self.restore_tiled(unit, rest, progress),
            };
            match outcome {
                Ok(more) => states.extend(more),
                Err(error) if error.kind() == ErrorKind::OutOfMemory && capacity > 1 => {
                    self.current = Some(Current {
                        unit,
                        capacity: capacity / 2,
                        whole: None,
                        tiles: [None, None],
                    });
                }
                Err(error) => return Err(error),
            }
        }
        Ok(states)
    }

    /// `alone` is the batch that the first picture would make by itself.
    fn load(&self, plan: &mut Plan, capacity: usize, alone: usize) -> Result<Box<dyn Program>> {
        plan.tuned_batch = match self.batching.kernels {
            KernelsFor::EachBatch => None,
            KernelsFor::FullBatch => Some(capacity),
            KernelsFor::OnePicture => Some(alone),
        };
        self.backend.load(plan)
    }

    fn restore_whole(
        &mut self,
        frame: &Frame,
        pictures: &[&Measurement],
        progress: Progress,
    ) -> Result<Vec<Vec<f32>>> {
        let (restorer, unit) = (self.restorer.clone(), Unit::Whole(*frame));
        let Restorer { prior, sampler, degradation, .. } = &*restorer;
        let loaded = self
            .switch_to(unit)
            .whole
            .take()
            .filter(|(_, inputs)| inputs.state.shape.batch == pictures.len());
        let (mut program, inputs) = match loaded {
            Some(loaded) => loaded,
            None => {
                let ((mut plan, inputs), capacity) =
                    (sampler.plan(prior, degradation, frame, pictures.len()), self.capacity(unit));
                (self.load(&mut plan, capacity, 1)?, inputs)
            }
        };

        sampler.fill(&inputs, pictures, |buffer, values| program.write(buffer, values))?;
        // A card takes all its steps at once, and is not asked how far it is.
        let stride = if self.backend.is_asynchronous() { sampler.nfe } else { 1 };
        for first in (0..sampler.nfe).step_by(stride) {
            program.run(first..first + stride)?;
            if first + stride < sampler.nfe {
                progress(stride * pictures.len())?;
            }
        }
        let states = program.read(inputs.state)?;
        self.switch_to(unit).whole = Some((program, inputs));
        progress(stride * pictures.len())?;
        Ok(states.chunks(states.len() / pictures.len()).map(<[f32]>::to_vec).collect())
    }

    fn restore_tiled(
        &mut self,
        unit: Unit,
        pictures: &[&Measurement],
        progress: Progress,
    ) -> Result<Vec<Vec<f32>>> {
        let (restorer, capacity) = (self.restorer.clone(), self.capacity(unit));
        let Unit::Tile(tile) = unit else { unreachable!("the caller matched on it") };
        // Batches of equal size need one program, and waste little on the last.
        let batch_for = |pictures: &[&Measurement]| {
            let count: usize =
                pictures.iter().map(|picture| restorer.units(&picture.frame).1).sum();
            count.div_ceil(count.div_ceil(capacity))
        };
        let shape = crate::plan::Shape { batch: batch_for(pictures), ..tile };

        let passes = 1 + usize::from(restorer.sampler.method.is_deep());
        let kept = std::mem::take(&mut self.switch_to(unit).tiles)
            .map(|loaded| loaded.filter(|(_, plan)| plan.state.shape == shape));
        let mut programs = [None, None];
        for (pass, loaded) in kept.into_iter().enumerate().take(passes) {
            programs[pass] = Some(match loaded {
                Some(loaded) => loaded,
                None => {
                    let mut tiles = restorer.sampler.tile_plan(&restorer.prior, shape, pass == 1);
                    (self.load(&mut tiles.plan, capacity, batch_for(&pictures[..1]))?, tiles)
                }
            });
        }
        let states = TiledRun::new(&restorer, pictures)?.run(&mut programs, progress)?;
        self.switch_to(unit).tiles = programs;
        Ok(states)
    }
}
