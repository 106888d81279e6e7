//! The part of an engine that no device owns: what to do, and what comes before and after it.

use std::sync::Arc;

use super::Options;
use super::tiling::TileSize;
use crate::backend::Program;
use crate::backend::cpu::Cpu;
use crate::error::{Error, ErrorKind, Result};
use crate::model::Model;
use crate::operator::{Degradation, Frame, Measurement};
use crate::picture::{self, Picture};
use crate::plan::{Plan, Shape, Step};
use crate::sampler::{Method, Prior, Sampler};
use crate::unet::{DnCnn, Network};

/// Pixels span -1 to 1. A state with a larger RMS than this is no picture.
const BLOWN_UP_RMS: f64 = 1.5;

/// What goes through the network. Pictures with equal units share batches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Whole(Frame),
    /// Of one tile.
    Tile(Shape),
}

pub struct Restorer {
    pub prior: Prior,
    pub sampler: Sampler,
    pub degradation: Degradation,
    pub tile: TileSize,
    /// Runs what covers a whole tiled picture, which no card need have room for.
    pub host: Cpu,
}

impl Restorer {
    /// Checks every option.
    pub fn new(model: &Model, options: &Options, host: Cpu) -> Result<Self> {
        Self::beside(&[], model, options, host)
    }

    /// `others` are of the same model. One that evaluates it at the same times lends its network.
    pub fn beside(
        others: &[Arc<Self>],
        model: &Model,
        options: &Options,
        host: Cpu,
    ) -> Result<Self> {
        let task = options.task_for(model)?;
        let (sampler, degradation) =
            (options.sampler_for(model, task)?, options.degradation_for(task)?);
        let tile = TileSize::new(
            options.tile.unwrap_or(TileSize::default_side(sampler.settings.image_size)),
            options.overlap,
        )?;
        let tensors = &model.checkpoint.tensors;
        let prior = match &model.architecture {
            _ if sampler.method == Method::AdmmTv => Prior::None,
            Some(architecture) => {
                let times = sampler.times();
                let lends = |other: &&Arc<Self>| {
                    matches!(other.prior, Prior::UNet(_)) && other.sampler.times() == times
                };
                match others.iter().find(lends) {
                    Some(other) => other.prior.clone(),
                    None => Prior::UNet(Network::new(architecture, tensors, &times)?.into()),
                }
            }
            None => Prior::Denoiser(DnCnn::new(tensors)?.into()),
        };
        Ok(Self { prior, sampler, degradation, tile, host })
    }

    /// Checks a picture against the task.
    pub fn prepare(&self, mut degraded: Picture) -> Result<Measurement> {
        let (task, side) = (self.degradation.task, self.sampler.settings.image_size);
        picture::check_size(degraded.width(), degraded.height(), task.scale())?;
        if task.is_published_blur() && [degraded.width(), degraded.height()] != [side; 2] {
            let cause = format!("{task} exists only at the model's size, {side}x{side}");
            return Err(Error::picture(
                cause,
                "for a real blur, give --task deblur and its --kernel",
            ));
        }
        if task.takes_mask() {
            degraded = degraded.with_transparency_as_mask();
        }
        let measurement = self
            .degradation
            .measurement(degraded.without_hidden_colour(), self.sampler.method != Method::Ddb)?;
        if self.sampler.method == Method::Ddrm {
            self.degradation.check_spectral(&measurement.frame)?;
        }
        Ok(measurement)
    }

    /// The unit of a picture, and how many of them it has.
    pub fn units(&self, frame: &Frame) -> (Unit, usize) {
        match self.tile.count(frame.height, frame.width) {
            // Tiles are for a network.
            count if count == 1 || matches!(self.prior, Prior::None) => (Unit::Whole(*frame), 1),
            count => (
                Unit::Tile(Shape::rgb(
                    1,
                    frame.height.min(self.tile.side),
                    frame.width.min(self.tile.side),
                )),
                count,
            ),
        }
    }

    /// Turns the last state into the result.
    pub fn finish(&self, measurement: &Measurement, mut state: Vec<f32>) -> Result<Picture> {
        let rms = (state.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>()
            / state.len() as f64)
            .sqrt();
        if !rms.is_finite() {
            let remedy = "lower the step size; if f16 overflowed on a card, use --device cpu for this picture";
            return Err(Error::new(ErrorKind::Diverged, "the restoration overflowed", remedy));
        }
        if rms > BLOWN_UP_RMS {
            let cause = format!("the restoration blew up, to {rms:.1e} times the range of pixels");
            return Err(Error::new(
                ErrorKind::Diverged,
                cause,
                "lower the step size, or give the noise with --noise-sigma",
            ));
        }
        state.iter_mut().for_each(|value| *value = value.clamp(-1.0, 1.0));
        if let Some(known) = &measurement.known {
            for ((value, &given), &known) in
                state.iter_mut().zip(measurement.degraded.planes()).zip(known.iter().cycle())
            {
                *value = if known == 0.0 { *value } else { given };
            }
        }
        let restored =
            measurement.degraded.changed(measurement.frame.width, measurement.frame.height, state);
        Ok(if measurement.degraded.is_grey() { restored.greyed() } else { restored })
    }

    /// The RMS of `y - A(restored)` in 0..1 units; nothing for a JPEG whose tables were not read.
    pub fn residual(&self, measurement: &Measurement, restored: &Picture) -> Result<Option<f64>> {
        let frame = measurement.frame;
        if self.degradation.task == crate::Task::Jpeg && frame.blocks.is_none() {
            return Ok(None);
        }
        let mut plan = Plan::new(vec![Step::default()]);
        let (x, known) = (
            plan.kept_planes(frame.shape(1)),
            self.degradation.known_buffer(&mut plan, frame.shape(1)),
        );
        let operator = self.degradation.operator(&frame, known);
        let observed: Vec<_> = operator
            .observed_shapes(x.shape)
            .into_iter()
            .map(|shape| plan.kept_planes(shape))
            .collect();
        let residual = operator.residual(&mut plan, &observed, x);
        plan.keep(residual);

        let mut program = self.host.load_on_host(&plan)?;
        program.write(x, restored.planes())?;
        observed
            .iter()
            .enumerate()
            .try_for_each(|(index, &buffer)| program.write(buffer, measurement.observed(index)))?;
        known
            .zip(measurement.known.as_ref())
            .map_or(Ok(()), |(buffer, values)| program.write(buffer, values))?;
        program.run(0..1)?;
        let values = program.view(residual);
        Ok(Some(
            (values.iter().map(|&value| f64::from(value / 2.0).powi(2)).sum::<f64>()
                / values.len() as f64)
                .sqrt(),
        ))
    }
}
