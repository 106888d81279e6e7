//! The figures of one picture, and of one way of restoring.

use serde::Serialize;

use crate::metrics::{self, Lpips};
use crate::picture::Picture;

/// A figure is absent where it does not apply, or the picture is too small for it.
#[derive(Clone, Copy, Serialize)]
pub struct Scores {
    pub psnr: Option<f64>,
    pub ssim: Option<f64>,
    pub ssim_double_range: Option<f64>,
    pub lpips: Option<f64>,
    pub residual: Option<f64>,
}

impl Scores {
    pub fn new(
        restored: &Picture,
        clean: &Picture,
        lpips: Option<&Lpips>,
        residual: Option<f64>,
    ) -> Self {
        let ssim = metrics::ssim(restored, clean);
        Self {
            psnr: Some(metrics::psnr(restored, clean)),
            ssim: ssim.map(|both| both[0]),
            ssim_double_range: ssim.map(|both| both[1]),
            lpips: lpips.and_then(|lpips| lpips.distance(restored, clean)),
            residual,
        }
    }
}

#[derive(Serialize)]
pub struct Scored {
    name: String,
    #[serde(flatten)]
    scores: Scores,
}

#[derive(Serialize)]
pub struct Row {
    pub method: String,
    /// 0 for the degraded pictures themselves.
    pub nfe: usize,
    pub step_size: f32,
    /// Where its pictures are, under the output.
    pub folder: String,
    /// Means over the pictures. One is absent unless every picture has it.
    #[serde(flatten)]
    pub means: Scores,
    pub pictures: Vec<Scored>,
}

impl Row {
    pub fn new(
        method: String,
        nfe: usize,
        step_size: f32,
        folder: String,
        pictures: Vec<(String, Scores)>,
    ) -> Self {
        let mean = |figure: fn(&Scores) -> Option<f64>| {
            let total: f64 =
                pictures.iter().map(|(_, scores)| figure(scores)).sum::<Option<_>>()?;
            (!pictures.is_empty()).then(|| total / pictures.len() as f64)
        };
        let means = Scores {
            psnr: mean(|scores| scores.psnr),
            ssim: mean(|scores| scores.ssim),
            ssim_double_range: mean(|scores| scores.ssim_double_range),
            lpips: mean(|scores| scores.lpips),
            residual: mean(|scores| scores.residual),
        };
        Self {
            method,
            nfe,
            step_size,
            folder,
            means,
            pictures: pictures.into_iter().map(|(name, scores)| Scored { name, scores }).collect(),
        }
    }

    /// The rows of one series differ in NFE alone.
    pub fn series(&self) -> String {
        if self.step_size == 1.0 {
            self.method.clone()
        } else {
            format!("{}, step {}", self.method, self.step_size)
        }
    }
}
