//! The convolution's tiles, and the choice among them for a card.

use super::Precision;
use super::card::Card;
use super::launch::{Kernel, Module};
use crate::plan::{Conv, Shape};

pub const THREADS: usize = 128;
pub const SLAB_CHANNELS: usize = 32;
const MAX_SPLITS: usize = 32;

/// The twin of a `ConvTile` in kernels/conv_tile.cuh.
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
    /// By the side of the window: 1x1, doubling and 3x3.
    kernels: [Option<&'static str>; 3],
    /// For doubling and 3x3 under [`Precision::Fast`].
    fast_kernels: Option<[&'static str; 2]>,
}

const LARGE: Tile = Tile {
    rows: 8,
    columns: 16,
    channels: 128,
    warps_down: 2,
    stages: 3,
    blocks_per_sm: 2,
    slowness: 1.0,
    kernels: [Some("conv_1x1_large"), Some("conv_doubling_large"), Some("conv_3x3_large")],
    fast_kernels: None,
};

static TILES: [Tile; Tiling::TILE_COUNT] = [
    LARGE,
    Tile {
        channels: 64,
        slowness: 1.12,
        kernels: [Some("conv_1x1_medium"), Some("conv_doubling_medium"), Some("conv_3x3_medium")],
        fast_kernels: Some(["conv_doubling_medium_fast", "conv_3x3_medium_fast"]),
        ..LARGE
    },
    Tile {
        columns: 8,
        channels: 64,
        stages: 4,
        blocks_per_sm: 3,
        slowness: 1.3,
        kernels: [Some("conv_1x1_small"), Some("conv_doubling_small"), Some("conv_3x3_small")],
        fast_kernels: Some(["conv_doubling_small_fast", "conv_3x3_small_fast"]),
        ..LARGE
    },
    Tile {
        channels: 32,
        warps_down: 4,
        blocks_per_sm: 3,
        slowness: 1.4,
        kernels: [Some("conv_1x1_narrow"), Some("conv_doubling_narrow"), Some("conv_3x3_narrow")],
        ..LARGE
    },
    Tile {
        rows: 7,
        warps_down: 1,
        slowness: 1.05,
        kernels: [None, Some("conv_doubling_seven_rows"), Some("conv_3x3_seven_rows")],
        ..LARGE
    },
    Tile {
        rows: 5,
        warps_down: 1,
        slowness: 1.08,
        kernels: [None, Some("conv_doubling_five_rows"), Some("conv_3x3_five_rows")],
        ..LARGE
    },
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
    is_fast: bool,
}

impl Tiling {
    pub const TILE_COUNT: usize = 6;
    /// Every tiling that can run `conv`.
    pub fn candidates(conv: &Conv, precision: Precision) -> Vec<Self> {
        let shape = conv.input.first.shape.with_channels(conv.filter.outputs());
        let side = if conv.double { 2 } else { conv.filter.taps().isqrt() };
        let slabs = conv.input.channels() / SLAB_CHANNELS;
        let projected_slabs =
            conv.projection().map_or(0, |(input, _)| input.channels() / SLAB_CHANNELS);
        let fitting = || {
            TILES.iter().filter(|tile| {
                shape.channels.is_multiple_of(tile.channels) && tile.kernels[side - 1].is_some()
            })
        };
        let is_fast = precision == Precision::Fast
            && side > 1
            && fitting().any(|tile| tile.fast_kernels.is_some());
        let tiles = fitting().filter(|tile| !is_fast || tile.fast_kernels.is_some());
        let with_splits = |tile| {
            (1..=slabs.min(MAX_SPLITS)).map(move |splits| Self {
                tile,
                splits,
                shape,
                side,
                slabs,
                projected_slabs,
                is_fast,
            })
        };
        tiles.flat_map(with_splits).collect()
    }

    /// The candidates, those that should be fastest for `batch` pictures first.
    pub fn ranked(conv: &Conv, precision: Precision, card: &Card, batch: usize) -> Vec<Self> {
        let mut candidates = Self::candidates(conv, precision);
        let time = |tiling: &Self| tiling.for_batch(batch).estimated_time(card);
        candidates.sort_by(|a, b| time(a).total_cmp(&time(b)));
        candidates
    }

    pub fn for_batch(self, batch: usize) -> Self {
        Self { shape: Shape { batch, ..self.shape }, ..self }
    }

    /// Names the convolution, and not its tiling. Stored tunings are filed under it.
    pub fn problem(&self) -> String {
        let Shape { batch, channels, height, width } = self.shape;
        let (side, slabs, projected, sums) =
            (self.side, self.slabs, self.projected_slabs, if self.is_fast { "f16" } else { "f32" });
        format!(
            "{batch}x{height}x{width} side {side}, {slabs}+{projected} slabs to {channels}, {sums}"
        )
    }

    pub fn resident_blocks(&self, card: &Card) -> usize {
        const RESERVED_BYTES: usize = 1024;
        self.tile.blocks_per_sm.min(card.shared_bytes / (self.shared_bytes() + RESERVED_BYTES))
    }

    fn steps(&self) -> usize {
        self.slabs * self.side.pow(2) + self.projected_slabs
    }

    pub fn tensor_flop(&self) -> usize {
        2 * self.blocks() * self.outputs_per_block() * self.steps() * SLAB_CHANNELS
    }

    pub fn weight_bytes(&self) -> usize {
        2 * self.phases() * self.steps() * SLAB_CHANNELS * self.shape.channels
    }

    fn phases(&self) -> usize {
        if self.side == 2 { 4 } else { 1 }
    }

    /// In arbitrary units: whole waves, each as long as its blocks' steps and fixed costs.
    fn estimated_time(&self, card: &Card) -> f64 {
        const START_AND_END_STEPS: f64 = 4.0;
        /// Writing a partial sum and reading it back, while every other block does the same.
        const STEPS_PER_SPLIT_WAVE: f64 = 8.0;
        /// The fences and the atomic, which cost as much however little there is to join.
        const STEPS_TO_MEET: f64 = 4.0;
        /// The last block reads the parts one after another, a round trip to L2 for each.
        const STEPS_PER_PART: f64 = 1.5;
        let (tile, resident) = (self.tile, self.resident_blocks(card));
        let waves = (self.blocks() * self.splits).div_ceil(card.multiprocessors * resident);
        let steps = self.slabs.div_ceil(self.splits) * self.side.pow(2)
            + self.projected_slabs.div_ceil(self.splits);
        let joining = STEPS_TO_MEET
            + waves as f64 * STEPS_PER_SPLIT_WAVE
            + self.splits as f64 * STEPS_PER_PART;
        let total = waves as f64 * (steps as f64 * tile.slowness + START_AND_END_STEPS)
            + if self.splits > 1 { joining } else { 0.0 };
        total * (self.outputs_per_block() * resident) as f64
    }

    pub fn kernel(&self) -> Kernel {
        match self.tile.fast_kernels.filter(|_| self.is_fast) {
            Some(names) => Module::ConvFast.kernel(names[self.side - 2]),
            None => Module::Conv
                .kernel(self.tile.kernels[self.side - 1].expect("a candidate has its kernel")),
        }
    }

    pub fn tiles_down(&self) -> usize {
        self.shape.height.div_ceil(self.tile.rows)
    }

    pub fn tiles_across(&self) -> usize {
        self.shape.width.div_ceil(self.tile.columns)
    }

    /// Tiles times phases, in one picture.
    fn patches(&self) -> usize {
        self.tiles_down() * self.tiles_across() * self.phases()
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
