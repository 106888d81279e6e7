//! What the host puts into a plan before the first step.

use rayon::prelude::*;

use super::schedule::Schedule;
use super::{PriorKind, Sampler};
use crate::error::Result;
use crate::operator::Measurement;
use crate::plan::Buffer;
use crate::plan::noise::{self, Stream};

#[derive(Clone)]
pub struct Inputs {
    /// After the last step it holds the result.
    pub state: Buffer,
    /// The degraded picture, for a network that is conditioned on it.
    pub condition: Option<Buffer>,
    /// The bridge's far end, for an update that reads it.
    pub start: Option<Buffer>,
    pub known: Option<Buffer>,
    pub observed: Vec<Buffer>,
    /// What a method carries from step to step beside the state. It starts at zero.
    pub carried: Vec<Buffer>,
}

impl Sampler {
    /// Calls `write` once for each of `inputs`, with the values of a batch of one frame.
    pub fn fill(
        &self,
        inputs: &Inputs,
        batch: &[&Measurement],
        mut write: impl FnMut(Buffer, &[f32]) -> Result<()>,
    ) -> Result<()> {
        let mut write_each = |buffer: Buffer, values: Vec<&[f32]>| match values[..] {
            [alone] => write(buffer, alone),
            _ => write(buffer, &values.concat()),
        };
        for (index, &buffer) in inputs.observed.iter().enumerate() {
            write_each(buffer, batch.iter().map(|picture| picture.observed(index)).collect())?;
        }
        if let Some(buffer) = inputs.known {
            write_each(
                buffer,
                batch.iter().flat_map(|picture| picture.known.as_deref()).collect(),
            )?;
        }

        let shape = inputs.state.shape;
        let mut state = vec![0.0; shape.elements()];
        inputs.carried.iter().try_for_each(|&buffer| write(buffer, &state))?;
        if self.method.prior() == PriorKind::Diffusion {
            noise::for_each(&mut state, shape, self.seed, Stream::Start, 0, |value, draw, _| {
                *value = draw
            });
            return write(inputs.state, &state);
        }
        state
            .par_chunks_mut(shape.elements() / shape.batch)
            .zip(batch)
            .for_each(|(state, picture)| self.far_end(state, picture));
        let add_noise = |state: &mut [f32], stream, deviation: f64| {
            if deviation > 0.0 {
                noise::for_each(state, shape, self.seed, stream, 0, |value, draw, _| {
                    *value += deviation as f32 * draw
                });
            }
        };
        if self.method.prior() != PriorKind::Bridge {
            return write(inputs.state, &state);
        }
        inputs.condition.map_or(Ok(()), |buffer| write(buffer, &state))?;
        add_noise(&mut state, Stream::AddedToStart, self.settings.add_x1_noise.into());
        inputs.start.map_or(Ok(()), |buffer| write(buffer, &state))?;
        add_noise(
            &mut state,
            Stream::Start,
            Schedule::new(&self.settings).start_noise(self.ot_ode),
        );
        write(inputs.state, &state)
    }

    /// The degraded picture, enlarged by nearest neighbour, with any hole filled by noise for a
    /// bridge, and by grey for the rest.
    fn far_end(&self, planes: &mut [f32], picture: &Measurement) {
        let frame = picture.frame;
        picture.degraded.enlarge_into(planes, frame.width / picture.degraded.width());
        if let Some(known) = &picture.known {
            let deviation = f32::from(self.method.prior() == PriorKind::Bridge);
            noise::for_each(
                planes,
                frame.shape(1),
                self.seed,
                Stream::Hole,
                0,
                |value, draw, pixel| {
                    *value = if known[pixel] == 0.0 { deviation * draw } else { *value };
                },
            );
        }
    }
}
