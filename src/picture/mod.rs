//! Pictures in memory.

mod file;

use std::fmt;

pub(crate) use file::is_picture_name;

use crate::error::{Error, Result};
use crate::plan::COLOURS;

/// An RGB picture. It holds floats, so nothing is rounded between degrading and restoring.
#[derive(Clone, PartialEq)]
pub struct Picture {
    width: usize,
    height: usize,
    /// Red, green and blue planes, with black at -1 and white at 1.
    planes: Vec<f32>,
}

impl Picture {
    /// From rows of interleaved red, green and blue.
    pub fn from_rgb8(width: usize, height: usize, samples: &[u8]) -> Result<Self> {
        let expected = width.checked_mul(height).and_then(|pixels| pixels.checked_mul(COLOURS));
        if samples.is_empty() || expected != Some(samples.len()) {
            let cause =
                format!("{} samples do not make a picture of {width}x{height}", samples.len());
            return Err(Error::picture(cause, "give three samples for each of at least one pixel"));
        }
        let plane = |colour| samples.iter().skip(colour).step_by(COLOURS);
        let planes = (0..COLOURS).flat_map(plane).map(|&sample| f32::from(sample) / 127.5 - 1.0);
        Ok(Self::from_planes(width, height, planes.collect()))
    }

    /// Rows of interleaved red, green and blue, clamped and rounded to nearest.
    pub fn to_rgb8(&self) -> Vec<u8> {
        let pixels = self.width * self.height;
        let sample = |index| self.planes[index % COLOURS * pixels + index / COLOURS];
        (0..self.planes.len()).map(|index| ((sample(index) + 1.0) * 127.5).round() as u8).collect()
    }

    /// In pixels.
    pub fn width(&self) -> usize {
        self.width
    }

    /// In pixels.
    pub fn height(&self) -> usize {
        self.height
    }

    pub(crate) fn from_planes(width: usize, height: usize, planes: Vec<f32>) -> Self {
        assert_eq!(planes.len(), COLOURS * width * height);
        Self { width, height, planes }
    }

    pub(crate) fn planes(&self) -> &[f32] {
        &self.planes
    }
}

impl fmt::Debug for Picture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Picture({}x{})", self.width, self.height)
    }
}
