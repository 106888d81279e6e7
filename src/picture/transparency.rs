//! Transparency: scaling it, and keeping the colour under it out of a result.

use image::imageops::{self, FilterType};
use image::{ImageBuffer, Luma};

use super::Picture;

impl Picture {
    /// 1 where the picture is at least half opaque, and 0 elsewhere; nothing if that is everywhere.
    pub(super) fn opaque_pixels(&self) -> Option<Vec<f32>> {
        let alpha = self.alpha.as_ref().filter(|alpha| alpha.iter().any(|&alpha| alpha < 0.5))?;
        Some(alpha.iter().map(|&alpha| f32::from(alpha >= 0.5)).collect())
    }

    /// For inpainting without a mask, where transparency marks the hole and so is used up.
    pub(crate) fn with_transparency_as_mask(self) -> Self {
        match self.opaque_pixels().filter(|_| self.known.is_none()) {
            Some(known) => Self { known: Some(known), alpha: None, ..self },
            None => self,
        }
    }

    /// Replaces the colour of wholly transparent pixels by a smooth continuation of the visible
    /// ones, since a restoration would spread whatever they held.
    pub(crate) fn without_hidden_colour(mut self) -> Self {
        if let Some(alpha) = self.alpha.as_ref().filter(|alpha| alpha.contains(&0.0)) {
            let visible: Vec<bool> = alpha.iter().map(|&alpha| alpha > 0.0).collect();
            self.planes
                .chunks_mut(visible.len())
                .for_each(|plane| continue_inwards(plane, &visible, self.width));
        }
        self
    }
}

/// Fills what is not visible from a half-size copy of what is, which is filled the same way.
fn continue_inwards(plane: &mut [f32], visible: &[bool], width: usize) {
    if plane.len() == 1 || !visible.contains(&false) {
        plane[0] = if visible[0] { plane[0] } else { 0.0 };
        return;
    }
    let (half_width, half_height) = (width.div_ceil(2), (plane.len() / width).div_ceil(2));
    let parent = |at: usize| at / width / 2 * half_width + at % width / 2;
    let mut sums = vec![(0.0, 0.0); half_width * half_height];
    for at in (0..plane.len()).filter(|&at| visible[at]) {
        sums[parent(at)] = (sums[parent(at)].0 + plane[at], sums[parent(at)].1 + 1.0);
    }
    let (mut half, half_visible): (Vec<f32>, Vec<bool>) =
        sums.iter().map(|&(sum, count)| (sum / count, count > 0.0)).unzip();
    continue_inwards(&mut half, &half_visible, half_width);
    (0..plane.len()).filter(|&at| !visible[at]).for_each(|at| plane[at] = half[parent(at)]);
}

/// The `alpha` of `from`, at the size of `to`.
pub fn resized(alpha: &[f32], from: &Picture, to: &Picture) -> Vec<f32> {
    let source =
        ImageBuffer::<Luma<f32>, _>::from_raw(from.width as u32, from.height as u32, alpha);
    let source = source.expect("alpha has the picture's size");
    imageops::resize(&source, to.width as u32, to.height as u32, FilterType::Triangle).into_raw()
}
