//! The convolution's tiles, and the choice among them for a card.

use super::card::Card;
use super::launch::{Kernel, Module};
use crate::plan::{Conv, Shape};

pub const THREADS: usize = 128;
pub const SLAB_CHANNELS: usize = 32;
const MAX_SPLITS: usize = 32;

/// The twin of a `ConvTile` in kernels/conv.cu.
#[derive(Debug)]
pub struct Tile {
    rows: usize,
    columns: usize,
    pub channels: usize,
    warps_down: usize,
    stages: usize,
    blocks_per_sm: usize,
    /// The time of a multiply-add, relative to the large tile's: a smaller warp tile loads more
    /// fragments for each mma. An estimate from instruction counts.
    slowness: f64,
    /// For 1x1, doubling and 3x3.
    kernels: [&'static str; 3],
}

macro_rules! kernels {
    ($size:literal) => {
        [concat!("conv_1x1_", $size), concat!("conv_doubling_", $size), concat!("conv_3x3_", $size)]
    };
}

#[rustfmt::skip]
pub const TILES: [Tile; 4] = [
    Tile { rows: 8, columns: 16, channels: 128, warps_down: 2, stages: 3, blocks_per_sm: 2, slowness: 1.0, kernels: kernels!("large") },
    Tile { rows: 8, columns: 16, channels: 64, warps_down: 2, stages: 3, blocks_per_sm: 2, slowness: 1.12, kernels: kernels!("medium") },
    Tile { rows: 8, columns: 8, channels: 64, warps_down: 2, stages: 4, blocks_per_sm: 3, slowness: 1.3, kernels: kernels!("small") },
    Tile { rows: 8, columns: 16, channels: 32, warps_down: 4, stages: 3, blocks_per_sm: 3, slowness: 1.4, kernels: kernels!("narrow") },
];

/// How one convolution is cut into blocks.
#[derive(Clone, Copy, Debug)]
pub struct Tiling {
    pub tile: &'static Tile,
    /// This many blocks share each sum over input channels.
    pub splits: usize,
    /// The input's size, with the output's channels.
    shape: Shape,
    /// 1, 2 for doubling, or 3.
    side: usize,
    slabs: usize,
    projected_slabs: usize,
}

impl Tiling {
    /// Every tiling that can run `conv`.
    pub fn candidates(conv: &Conv) -> impl Iterator<Item = Self> + use<> {
        let shape = conv.input.first.shape.with_channels(conv.filter.outputs());
        let side = if conv.double { 2 } else { conv.filter.taps().isqrt() };
        let slabs = conv.input.channels() / SLAB_CHANNELS;
        let projected_slabs =
            conv.projection().map_or(0, |(input, _)| input.channels() / SLAB_CHANNELS);
        TILES.iter().filter(move |tile| shape.channels.is_multiple_of(tile.channels)).flat_map(
            move |tile| {
                (1..=slabs.min(MAX_SPLITS)).map(move |splits| Self {
                    tile,
                    splits,
                    shape,
                    side,
                    slabs,
                    projected_slabs,
                })
            },
        )
    }

    pub fn choose(conv: &Conv, card: &Card) -> Self {
        let fastest = Self::candidates(conv)
            .min_by(|a, b| a.estimated_time(card).total_cmp(&b.estimated_time(card)));
        fastest.expect("the narrow tile divides every width")
    }

    /// In arbitrary units: whole waves, each as long as its blocks' steps and fixed costs.
    fn estimated_time(&self, card: &Card) -> f64 {
        const START_AND_END_STEPS: f64 = 4.0;
        const STEPS_PER_PARTIAL_SUM: f64 = 0.5;
        let tile = self.tile;
        let waves =
            (self.blocks() * self.splits).div_ceil(card.multiprocessors * tile.blocks_per_sm);
        let steps = self.slabs.div_ceil(self.splits) * self.side.pow(2)
            + self.projected_slabs.div_ceil(self.splits);
        // Every block writes its part, and the last one reads them all.
        let partial_sums = if self.splits > 1 { waves + self.splits } else { 0 };
        let total = waves as f64 * (steps as f64 * tile.slowness + START_AND_END_STEPS)
            + partial_sums as f64 * STEPS_PER_PARTIAL_SUM;
        total * (self.outputs_per_block() * tile.blocks_per_sm) as f64
    }

    pub fn kernel(&self) -> Kernel {
        Module::Conv.kernel(self.tile.kernels[self.side - 1])
    }

    pub fn tiles_down(&self) -> usize {
        self.shape.height.div_ceil(self.tile.rows)
    }

    pub fn tiles_across(&self) -> usize {
        self.shape.width.div_ceil(self.tile.columns)
    }

    /// Tiles times phases, in one picture.
    fn patches(&self) -> usize {
        self.tiles_down() * self.tiles_across() * if self.side == 2 { 4 } else { 1 }
    }

    /// For each split.
    pub fn blocks(&self) -> usize {
        self.shape.batch * self.patches() * self.shape.channels / self.tile.channels
    }

    /// The partial moments of one channel of one picture.
    pub fn parts(&self) -> usize {
        self.patches() * self.tile.warps_down
    }

    fn outputs_per_block(&self) -> usize {
        self.tile.rows * self.tile.columns * self.tile.channels
    }

    pub fn split_sum_bytes(&self) -> usize {
        if self.splits == 1 {
            0
        } else {
            self.splits * self.blocks() * self.outputs_per_block() * size_of::<f32>()
        }
    }

    /// Follows `InputSlab` and `WeightStream` in kernels/conv_operands.cuh.
    pub fn shared_bytes(&self) -> usize {
        const PIXEL_BYTES: usize = SLAB_CHANNELS * 2;
        let tile = self.tile;
        let input = |border: usize| {
            let pixels = (tile.rows + 2 * border) * (tile.columns + 2 * border);
            ((pixels + 5) / 8 * 8 + 2) * PIXEL_BYTES
        };
        let weights = tile.stages * tile.channels * PIXEL_BYTES;
        let window = if self.side > 1 { 2 * input(1) } else { 0 };
        let pointwise =
            if self.side == 1 || self.projected_slabs > 0 { tile.stages * input(0) } else { 0 };
        weights + window.max(pointwise)
    }
}
