//! How clean pictures are prepared, and what becomes of their measurements.

use crate::engine::Degrader;
use crate::error::Result;
use crate::named::named_enum;
use crate::operator::Task;
use crate::picture::Picture;
use crate::plan::COLOURS;

const PAPER_SIDE: usize = 256;

named_enum! {
    /// Both work on opaque 8-bit RGB.
    #[derive(Default)]
    pub enum Protocol ("protocol") {
        /// Pictures keep their size, and measurements are rounded to 8 bits, as in a file.
        #[default]
        Files = "files",
        /// The shorter side goes to 256, the centre is cut out, and measurements stay in floats.
        Paper = "paper",
    }
}

impl Protocol {
    pub fn prepare(self, picture: &Picture, task: Task) -> Result<Picture> {
        let (width, height, samples) = (picture.width(), picture.height(), picture.to_rgb8());
        if self == Self::Paper {
            let shorter = width.min(height);
            let narrowed = resample(&samples, COLOURS, width, width * PAPER_SIDE / shorter);
            let square =
                resample(&narrowed, COLOURS * PAPER_SIDE, height, height * PAPER_SIDE / shorter);
            return Picture::from_rgb8(PAPER_SIDE, PAPER_SIDE, &square);
        }
        // A picture smaller than the scale is left for `degrade` to refuse.
        let [kept_width, kept_height] = [width, height]
            .map(|size| if size < task.scale() { size } else { size - size % task.scale() });
        Ok(Picture::from_rgb8(width, height, &samples)?.cropped(kept_width, kept_height))
    }

    pub fn measure(self, degrader: &Degrader, clean: &Picture) -> Result<Picture> {
        let measurement = degrader.degrade(clean)?;
        Ok(if self == Self::Paper { measurement } else { measurement.rounded() })
    }
}

/// Resizes one axis from `size` to `resized` as Pillow's antialiased bilinear filter does, and keeps
/// the central 256. The axis's items are `inner` samples long.
fn resample(samples: &[u8], inner: usize, size: usize, resized: usize) -> Vec<u8> {
    let scale = size as f64 / resized as f64;
    let (reach, first) = (scale.max(1.0), ((resized - PAPER_SIDE) as f64 / 2.0).round_ties_even());
    let taps_of = |output: usize| {
        let centre = (first + output as f64 + 0.5) * scale;
        let sources =
            (centre - reach).max(0.0) as usize..size.min((centre + reach).ceil() as usize);
        let taps: Vec<_> = sources
            .map(|at| (at, (1.0 - (at as f64 + 0.5 - centre).abs() / reach).max(0.0)))
            .collect();
        (taps.iter().map(|(_, weight)| weight).sum::<f64>(), taps)
    };
    let taps: Vec<_> = (0..PAPER_SIDE).map(taps_of).collect();
    let mut output = Vec::new();
    for line in samples.chunks(size * inner) {
        for (total, taps) in &taps {
            let sample = |offset: usize| {
                taps.iter()
                    .map(|(at, weight)| weight * f64::from(line[at * inner + offset]))
                    .sum::<f64>()
            };
            output.extend((0..inner).map(|offset| (sample(offset) / total).round() as u8));
        }
    }
    output
}
