//! How near one picture is to another. All of them are taken on 8-bit RGB.

mod lpips;

pub use lpips::Lpips;

use crate::picture::Picture;

const PEAK: f64 = 255.0;
const WINDOW: usize = 7;
/// Equal pictures get this in place of infinity, which JSON cannot hold.
const BEST_PSNR: f64 = 100.0;

/// Over all samples together, in dB.
pub fn psnr(a: &Picture, b: &Picture) -> f64 {
    let (a, b) = (a.to_rgb8(), b.to_rgb8());
    let squares: f64 = a.iter().zip(&b).map(|(&a, &b)| f64::from(a.abs_diff(b)).powi(2)).sum();
    (10.0 * (PEAK * PEAK * a.len() as f64 / squares).log10()).min(BEST_PSNR)
}

/// Wang et al.'s index as scikit-image computes it: over whole 7x7 windows with sample covariances,
/// averaged over the colours. The first has the true data range, and the second twice that.
/// Nothing if a side is shorter than a window.
pub fn ssim(a: &Picture, b: &Picture) -> Option<[f64; 2]> {
    let (rows, columns) = (a.height().checked_sub(WINDOW)? + 1, a.width().checked_sub(WINDOW)? + 1);
    let (pitch, a, b) = (3 * a.width(), a.to_rgb8(), b.to_rgb8());
    let count = (WINDOW * WINDOW) as f64;
    let mut totals = [0.0; 2];
    for top in 0..rows {
        let column = |at: usize| {
            let samples =
                (top..top + WINDOW).map(|y| [a[y * pitch + at], b[y * pitch + at]].map(u32::from));
            samples.fold([0; 5], |sums, [x, y]| add(sums, [x, y, x * x, y * y, x * y]))
        };
        let column_sums: Vec<_> = (0..pitch).map(column).collect();
        for first in 0..3 * columns {
            let sums =
                column_sums[first..].iter().step_by(3).take(WINDOW).copied().fold([0; 5], add);
            let [x, y, xx, yy, xy] = sums.map(|sum| f64::from(sum) / count);
            let [variances, covariance] =
                [xx - x * x + yy - y * y, xy - x * y].map(|value| value * count / (count - 1.0));
            for (total, range) in totals.iter_mut().zip([PEAK, 2.0 * PEAK]) {
                let (c1, c2) = ((0.01 * range).powi(2), (0.03 * range).powi(2));
                *total += (2.0 * x * y + c1) * (2.0 * covariance + c2)
                    / ((x * x + y * y + c1) * (variances + c2));
            }
        }
    }
    Some(totals.map(|total| total / (3 * rows * columns) as f64))
}

fn add(a: [u32; 5], b: [u32; 5]) -> [u32; 5] {
    std::array::from_fn(|i| a[i] + b[i])
}
