//! Cutting a picture into overlapping tiles, and blending them without seams.

use crate::error::{Error, Result};
use crate::plan::{COLOURS, mirrored};

/// Tiles start at multiples of this, so that each sees the 4x4 blocks of an enlarged picture and
/// the blocks of a JPEG where the network saw them in training.
const ALIGNMENT: usize = 16;
const MAX_TILE: usize = 8192;

#[derive(Clone, Copy, Debug)]
pub struct TileSize {
    pub side: usize,
    pub overlap: usize,
}

impl TileSize {
    pub fn new(side: usize, overlap: Option<usize>) -> Result<Self> {
        if !(2 * ALIGNMENT..=MAX_TILE).contains(&side) || !side.is_multiple_of(ALIGNMENT) {
            return Err(Error::options(
                format!("the tile size is {side}"),
                format!("give a multiple of {ALIGNMENT} from 32 to {MAX_TILE}"),
            ));
        }
        let overlap = overlap.unwrap_or((side / 8).max(ALIGNMENT));
        if overlap > side / 2 {
            return Err(Error::options(
                format!("the overlap is {overlap}"),
                format!("give at most half a tile, {}", side / 2),
            ));
        }
        Ok(Self { side, overlap })
    }

    /// The tile of a model that was trained at `image_size`.
    pub fn default_side(image_size: usize) -> usize {
        image_size.clamp(2 * ALIGNMENT, MAX_TILE).next_multiple_of(ALIGNMENT)
    }

    /// The last tile may overhang by less than the alignment.
    fn origins(self, size: usize) -> Vec<usize> {
        let last = size.saturating_sub(self.side).div_ceil(ALIGNMENT);
        let gaps = last.div_ceil((self.side - self.overlap) / ALIGNMENT);
        (0..=gaps).map(|index| index * last / gaps.max(1) * ALIGNMENT).collect()
    }

    pub fn count(self, height: usize, width: usize) -> usize {
        self.origins(height).len() * self.origins(width).len()
    }
}

/// Where one tile lies along one axis: the pixel that it reads at each position, mirrored beyond
/// the picture, and its share in that pixel's blend.
struct Span(Vec<(usize, f32)>);

fn spans(tile: TileSize, size: usize) -> Vec<Span> {
    let (origins, length) = (tile.origins(size), tile.side.min(size));
    // The network is least sure near an edge that cuts the picture, so trust starts slowly there.
    let ramp =
        |distance: usize| ((distance as f32 + 0.5) / tile.overlap.max(1) as f32).min(1.0).powi(2);
    let trust = |origin: usize, at: usize| {
        let before = if origin == 0 { 1.0 } else { ramp(at) };
        let after = if origin + length >= size { 1.0 } else { ramp(length - 1 - at) };
        if origin + at < size { before * after } else { 0.0 }
    };
    let pixel = |origin: usize, at: usize| mirrored((origin + at) as isize, size);
    let mut totals = vec![0.0; size];
    for &origin in &origins {
        (0..length).for_each(|at| totals[pixel(origin, at)] += trust(origin, at));
    }
    let span = |origin| {
        Span(
            (0..length)
                .map(|at| (pixel(origin, at), trust(origin, at) / totals[pixel(origin, at)]))
                .collect(),
        )
    };
    origins.into_iter().map(span).collect()
}

#[derive(Clone, Copy, PartialEq)]
pub enum Weighting {
    Plain,
    /// By the tile's share in the blend.
    Blended,
}

/// The tiles of one picture. With the same weighting, `cut` and `add` are each other's adjoints.
pub struct Tiles {
    down: Vec<Span>,
    across: Vec<Span>,
    height: usize,
    width: usize,
}

impl Tiles {
    pub fn new(tile: TileSize, height: usize, width: usize) -> Self {
        Self { down: spans(tile, height), across: spans(tile, width), height, width }
    }

    pub fn count(&self) -> usize {
        self.down.len() * self.across.len()
    }

    pub fn cut(&self, index: usize, picture: &[f32], tile: &mut [f32], weighting: Weighting) {
        self.for_each(index, weighting, |in_tile, in_picture, weight| {
            tile[in_tile] = weight * picture[in_picture]
        });
    }

    pub fn add(&self, index: usize, tile: &[f32], picture: &mut [f32], weighting: Weighting) {
        self.for_each(index, weighting, |in_tile, in_picture, weight| {
            picture[in_picture] += weight * tile[in_tile]
        });
    }

    fn for_each(
        &self,
        index: usize,
        weighting: Weighting,
        mut visit: impl FnMut(usize, usize, f32),
    ) {
        let (Span(rows), Span(columns)) =
            (&self.down[index / self.across.len()], &self.across[index % self.across.len()]);
        for (row, (colour, &(y, row_share))) in
            (0..COLOURS).flat_map(|colour| rows.iter().map(move |row| (colour, row))).enumerate()
        {
            for (column, &(x, column_share)) in columns.iter().enumerate() {
                let weight =
                    if weighting == Weighting::Blended { row_share * column_share } else { 1.0 };
                visit(
                    row * columns.len() + column,
                    (colour * self.height + y) * self.width + x,
                    weight,
                );
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::tests::seeded(60))]

        #[test]
        fn tiles_overlap_enough_and_blend_back_to_the_picture(height in 1..90_usize, width in 1..200_usize, side in 2..5_usize, overlap in 0..=16_usize) {
            let size = TileSize::new(16 * side, Some(overlap)).unwrap();
            prop_assert!(size.origins(width).windows(2).all(|pair| pair[1] > pair[0] && pair[0] + size.side >= pair[1] + overlap));

            let tiles = Tiles::new(size, height, width);
            let picture: Vec<f32> = (0..3 * height * width).map(|at| (at % 101) as f32).collect();
            let (mut tile, mut again) = (vec![f32::NAN; 3 * size.side.min(height) * size.side.min(width)], vec![0.0; picture.len()]);
            for index in 0..tiles.count() {
                tiles.cut(index, &picture, &mut tile, Weighting::Plain);
                tiles.add(index, &tile, &mut again, Weighting::Blended);
            }
            prop_assert!(picture.iter().zip(again).all(|(a, b)| (a - b).abs() < 1e-4));
        }
    }
}
