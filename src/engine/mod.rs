//! A model, a task and options on a device: pictures in, restored pictures out.

mod degrade;
mod device;
mod options;

use std::{fmt, slice};

pub use device::Device;
pub use options::Options;

use crate::backend::{Backend, Program};
use crate::error::{Error, ErrorKind, Result};
use crate::model::Model;
use crate::operator::{self, Task};
use crate::picture::Picture;
use crate::plan::Shape;
use crate::plan::noise::{self, Stream};
use crate::sampler::{Sampler, StepPlan};
use crate::unet::Network;

/// A batch of this many pixels keeps the largest card busy; more would only cost memory.
const AMPLE_BATCH_PIXELS: usize = 16 * 256 * 256;

/// Restores pictures. It keeps the weights on its device, and the plan for the last size it met.
pub struct Engine {
    loaded: Option<Loaded>,
    backend: Box<dyn Backend>,
    description: String,
    network: Network,
    sampler: Sampler,
    task: Task,
    batch_size: Option<usize>,
}

struct Loaded {
    program: Box<dyn Program>,
    buffers: StepPlan,
}

impl Engine {
    /// Checks the options and opens the device.
    pub fn new(model: &Model, options: &Options) -> Result<Self> {
        let (task, sampler) = (options.task_for(model)?, options.sampler_for(model)?);
        let (backend, description) = options.device.open(options.threads)?;
        let network =
            Network::new(&model.architecture, &model.checkpoint.tensors, &sampler.times())?;
        Ok(Self {
            loaded: None,
            backend,
            description,
            network,
            sampler,
            task,
            batch_size: options.batch_size,
        })
    }

    /// For people: the device in use, and why [`Device::Auto`] passed over CUDA if it did.
    pub fn device_description(&self) -> &str {
        &self.description
    }

    /// Restores one picture.
    pub fn restore(&mut self, degraded: &Picture) -> Result<Picture> {
        self.restore_together(slice::from_ref(degraded), &mut || {})?.remove(0)
    }

    /// Restores each picture, in order. Neighbours of one size go through the network together.
    pub fn restore_batch(&mut self, degraded: &[Picture]) -> Result<Vec<Picture>> {
        let mut restored = Vec::new();
        for alike in degraded.chunk_by(|a, b| (a.width(), a.height()) == (b.width(), b.height())) {
            for batch in alike.chunks(self.batch_size_for(&alike[0])) {
                restored.extend(self.restore_together(batch, &mut || {})?);
            }
        }
        restored.into_iter().collect()
    }

    pub(crate) fn task(&self) -> Task {
        self.task
    }

    pub(crate) fn sampler(&self) -> &Sampler {
        &self.sampler
    }

    /// How many pictures of this one's size to restore together.
    pub(crate) fn batch_size_for(&self, degraded: &Picture) -> usize {
        self.batch_size.unwrap_or_else(|| {
            let shape = self.restored_shape(1, degraded);
            let bytes =
                self.backend.working_bytes(&self.sampler.plan(&self.network, self.task, shape).0);
            // Half, because the weights may not be on the device yet.
            let fitting = self.backend.free_bytes().map_or(1, |free| free / 2 / bytes);
            fitting.min(AMPLE_BATCH_PIXELS / shape.pixels()).clamp(1, 64)
        })
    }

    /// Restores pictures of one size as a batch. The outer error is the device's, and the inner
    /// ones are each picture's. `after_step` is called once for each step.
    pub(crate) fn restore_together(
        &mut self,
        degraded: &[Picture],
        after_step: &mut dyn FnMut(),
    ) -> Result<Vec<Result<Picture>>> {
        let shape = self.restored_shape(degraded.len(), &degraded[0]);
        // A plan of another shape is dropped first, to make room.
        let mut loaded =
            match self.loaded.take().filter(|loaded| loaded.buffers.state.shape == shape) {
                Some(loaded) => loaded,
                None => {
                    let (plan, buffers) = self.sampler.plan(&self.network, self.task, shape);
                    Loaded { program: self.backend.load(plan)?, buffers }
                }
            };
        self.upload(&mut loaded, degraded)?;
        for step in 0..self.sampler.nfe {
            loaded.program.run(step..step + 1)?;
            if !loaded.program.is_asynchronous() {
                after_step();
            }
        }
        let states = loaded.program.read(loaded.buffers.state)?;
        if loaded.program.is_asynchronous() {
            (0..self.sampler.nfe).for_each(|_| after_step());
        }
        self.loaded = Some(loaded);
        Ok(states
            .chunks(states.len() / shape.batch)
            .map(|state| to_picture(state, shape))
            .collect())
    }

    fn restored_shape(&self, batch: usize, degraded: &Picture) -> Shape {
        Shape::rgb(
            batch,
            degraded.height() * self.task.scale(),
            degraded.width() * self.task.scale(),
        )
    }

    fn upload(&self, Loaded { program, buffers }: &mut Loaded, degraded: &[Picture]) -> Result<()> {
        let measured: Vec<f32> = degraded.iter().flat_map(Picture::planes).copied().collect();
        let mut state = operator::enlarge(&measured, degraded[0].width(), self.task.scale());
        buffers.measurement.map_or(Ok(()), |buffer| program.write(buffer, &measured))?;
        buffers.start.map_or(Ok(()), |buffer| program.write(buffer, &state))?;
        if self.sampler.settings.add_x1_noise {
            let Shape { height, width, .. } = buffers.state.shape;
            let draws = noise::planes(self.sampler.seed, Stream::Start, 0, height, width);
            state.iter_mut().zip(draws.iter().cycle()).for_each(|(value, draw)| *value += draw);
        }
        program.write(buffers.state, &state)
    }
}

fn to_picture(state: &[f32], shape: Shape) -> Result<Picture> {
    if !state.iter().all(|value| value.is_finite()) {
        let remedy = "lower the step size, or use --device cpu if f16 overflowed on a card";
        return Err(Error::new(ErrorKind::Diverged, "the restoration overflowed", remedy));
    }
    Ok(Picture::from_planes(
        shape.width,
        shape.height,
        state.iter().map(|v| v.clamp(-1.0, 1.0)).collect(),
    ))
}

impl fmt::Debug for Engine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Engine({} by {} on {})", self.task, self.sampler.method, self.description)
    }
}
