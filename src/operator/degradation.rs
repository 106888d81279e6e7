//! A task with its parameters: it checks pictures, and gives the operator for each.

use std::collections::HashMap;
use std::sync::{Mutex, PoisonError};

use super::convolution::{convolution, is_symmetric};
use super::inpainting::{self, Inpainting};
use super::jpeg::{FileJpeg, IdealJpeg};
use super::published_blur::PublishedBlur;
use super::super_resolution::Reduction;
use super::{Kernel, Operator, Task, spectral};
use crate::error::{Error, Result};
use crate::picture::Picture;
use crate::picture::jpeg::BlockGrid;
use crate::plan::{Buffer, Plan, Shape};

/// A blur nearly erases some frequencies, so its pseudo-inverse is damped even without noise.
/// docs/tasks.md says how this and the next were chosen.
const BLUR_DAMPING: f64 = 1e-3;
/// The error to expect of a clean estimate, in 0..1 units. Noise is weighed against it.
const ESTIMATE_ERROR: f64 = 0.05;

/// All that a plan needs to know of a picture. Pictures of one frame can share a batch.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    /// Of the clean picture.
    pub height: usize,
    pub width: usize,
    pub blocks: Option<BlockGrid>,
}

impl Frame {
    pub fn sized(height: usize, width: usize) -> Self {
        Self { height, width, blocks: None }
    }

    pub fn shape(&self, batch: usize) -> Shape {
        Shape::rgb(batch, self.height, self.width)
    }
}

/// One picture, as the sampler takes it.
pub struct Measurement {
    pub frame: Frame,
    pub degraded: Picture,
    /// For inpainting: 0 in the hole, and 1 elsewhere.
    pub known: Option<Vec<f32>>,
    /// For a real JPEG, what is observed in place of `degraded`.
    intervals: Option<Vec<Vec<f32>>>,
}

impl Measurement {
    /// The values of the operator's `index`th observed buffer.
    pub fn observed(&self, index: usize) -> &[f32] {
        self.intervals.as_ref().map_or(self.degraded.planes(), |intervals| &intervals[index])
    }
}

pub struct Degradation {
    pub task: Task,
    pub kernel: Option<Kernel>,
    /// In 0..1 units.
    pub noise_sigma: f64,
    /// By side, since each takes a singular value decomposition.
    published_blurs: Mutex<HashMap<usize, PublishedBlur>>,
}

impl Degradation {
    pub fn new(task: Task, kernel: Option<Kernel>, noise_sigma: f64) -> Result<Self> {
        if task == Task::Deblur && kernel.is_none() {
            return Err(Error::options(
                "deblur needs the blur's kernel",
                "give --kernel gaussian:SIGMA, box:N or a file",
            ));
        }
        if task != Task::Deblur && kernel.is_some() {
            return Err(Error::options(
                format!("{task} takes no kernel"),
                "give --task deblur, or drop --kernel",
            ));
        }
        if !(0.0..=1.0).contains(&noise_sigma) {
            return Err(Error::options(
                format!("the noise sigma is {noise_sigma}"),
                "give 0 to 1: divide 8-bit steps by 255",
            ));
        }
        Ok(Self { task, kernel, noise_sigma, published_blurs: Mutex::default() })
    }

    /// What noise alone adds to [`Degradation::damping`].
    fn noise_damping(&self) -> f64 {
        (self.noise_sigma / ESTIMATE_ERROR).powi(2)
    }

    pub fn damping(&self) -> f64 {
        self.noise_damping() + if self.task.family() == Task::Deblur { BLUR_DAMPING } else { 0.0 }
    }

    /// The share of an adjoint step that noise leaves: that of the best-measured frequency.
    pub fn adjoint_damping(&self) -> f64 {
        (1.0 + self.noise_damping() * self.task.scale().pow(2) as f64).recip()
    }

    /// Refuses a clean size that the operator does not exist at.
    pub fn check_size(&self, height: usize, width: usize) -> Result<()> {
        if let Some(kernel) =
            self.kernel.as_ref().filter(|k| k.height() > height || k.width() > width)
        {
            let cause = format!(
                "the {}x{} kernel is larger than this {width}x{height} picture",
                kernel.width(),
                kernel.height()
            );
            return Err(Error::picture(cause, "give a smaller kernel"));
        }
        if self.task.is_published_blur() && (height != width || height > spectral::MAX_SIDE) {
            let cause = format!(
                "{} exists only at a model's square size, not at {width}x{height}",
                self.task
            );
            return Err(Error::picture(
                cause,
                "for a real blur, give --task deblur and its --kernel",
            ));
        }
        Ok(())
    }

    /// Refuses an operator whose singular vectors are unknown at this size. JPEG is not linear at all.
    pub fn check_spectral(&self, frame: &Frame) -> Result<()> {
        let is_diagonal = |kernel: &Kernel| {
            kernel.factors().is_some_and(|factors| factors.iter().all(|taps| is_symmetric(taps)))
        };
        let reason = if !self.kernel.as_ref().is_none_or(is_diagonal) {
            "a blur has one only if its kernel is symmetric and separable".into()
        } else if self.task.family() != Task::Inpaint
            && frame.height.max(frame.width) > spectral::MAX_SIDE
        {
            format!("it is computed only up to {} pixels a side", spectral::MAX_SIDE)
        } else {
            return Ok(());
        };
        Err(Error::picture(
            format!("ddrm needs the operator's spectral form, and {reason}"),
            "use ddnm or dds",
        ))
    }

    /// The mask of an inpainting task: 0 in the hole, and 1 elsewhere.
    pub fn known(&self, picture: &Picture) -> Result<Option<Vec<f32>>> {
        if picture.has_mask() && !self.task.takes_mask() {
            return Err(Error::options(
                format!("{} takes no mask", self.task),
                "give --task inpaint, or drop --mask",
            ));
        }
        if self.task == Task::InpaintCenter {
            return Ok(Some(inpainting::outside_centre(picture.height(), picture.width())));
        }
        let missing = || {
            Error::picture(
                "it has no mask and no transparency to mark a hole",
                "give --mask FILE, white in the hole",
            )
        };
        self.task.takes_mask().then(|| picture.known_pixels().ok_or_else(missing)).transpose()
    }

    /// Unless `guided`, only the start is needed, so any file can stand for a JPEG.
    pub fn measurement(&self, degraded: Picture, guided: bool) -> Result<Measurement> {
        let mut frame = Frame::sized(
            degraded.height() * self.task.scale(),
            degraded.width() * self.task.scale(),
        );
        self.check_size(frame.height, frame.width)?;
        let mut intervals = None;
        if self.task == Task::Jpeg && guided {
            let coefficients = degraded.jpeg_coefficients()?;
            frame.blocks = Some(coefficients.grid);
            intervals = Some(
                FileJpeg::new(&coefficients.grid, frame.height, frame.width)
                    .intervals(&coefficients),
            );
        }
        Ok(Measurement { frame, known: self.known(&degraded)?, degraded, intervals })
    }

    /// Adds the buffer for [`Measurement::known`], if the task has one.
    pub fn known_buffer(&self, plan: &mut Plan, shape: Shape) -> Option<Buffer> {
        (self.task.family() == Task::Inpaint).then(|| plan.kept_planes(shape.with_channels(1)))
    }

    /// `known` comes from [`Degradation::known_buffer`].
    pub fn operator(&self, frame: &Frame, known: Option<Buffer>) -> Box<dyn Operator> {
        let Frame { height, width, blocks } = *frame;
        match (self.task, &self.kernel, known) {
            (_, Some(kernel), _) => convolution(kernel, height, width),
            (_, _, Some(known)) => Box::new(Inpainting { known }),
            (Task::Sr4xBicubic, ..) => Box::new(Reduction::bicubic(height, width)),
            (Task::Sr4xPool, ..) => Box::new(Reduction::pool(height, width)),
            (Task::Jpeg5, ..) => Box::new(IdealJpeg::new(5, height, width)),
            (Task::Jpeg10, ..) => Box::new(IdealJpeg::new(10, height, width)),
            (Task::Jpeg, ..) => Box::new(FileJpeg::new(&blocks.unwrap_or_default(), height, width)),
            (Task::BlurUni | Task::BlurGauss, ..) => {
                let mut blurs = self.published_blurs.lock().unwrap_or_else(PoisonError::into_inner);
                Box::new(
                    blurs
                        .entry(width)
                        .or_insert_with(|| PublishedBlur::new(self.task, width))
                        .clone(),
                )
            }
            (task, ..) => unreachable!("{task} has a kernel or a mask"),
        }
    }
}
