//! From a plan to launches. Nothing here touches the driver.

use std::collections::HashMap;

use bytemuck::Pod;
use half::f16;

use super::card::Card;
use super::conv_tile::Tiling;
use super::launch::{Address, Concatenation, Launch, Steps};
use super::{conv, network, planes};
use crate::plan::{Buffer, Concat, Conv, Layout, Op, Placement, Plan};

/// The choices that fix how much memory a plan takes on a card.
pub struct Layouts {
    /// By the id of the convolution's output, and of its moments.
    tilings: HashMap<usize, Tiling>,
    pub placement: Placement,
}

impl Layouts {
    pub fn new(plan: &Plan, card: &Card) -> Self {
        Self::with_tilings(plan, |conv| Tiling::choose(conv, card))
    }

    pub fn with_tilings(plan: &Plan, choose: impl Fn(&Conv) -> Tiling) -> Self {
        let mut tilings = HashMap::new();
        for conv in plan.convolutions() {
            let tiling = choose(conv);
            tilings.extend(
                [conv.output].into_iter().chain(conv.moments).map(|buffer| (buffer.id, tiling)),
            );
        }
        let placement = Placement::new(plan, |Buffer { id, layout, shape }| match layout {
            Layout::Planes => shape.elements() * size_of::<f32>(),
            Layout::Activation => shape.elements() * size_of::<f16>(),
            Layout::Moments => {
                shape.batch * tilings[&id].parts() * (2 * shape.channels + 1) * size_of::<f32>()
            }
        });
        Self { tilings, placement }
    }

    /// The arena, and after it the partial sums of whichever convolution is running.
    pub fn working_bytes(&self) -> usize {
        self.placement.bytes()
            + self.tilings.values().map(Tiling::split_sum_bytes).max().unwrap_or(0)
    }
}

/// Where a program's memory lies.
pub struct Bases<'a> {
    pub working: Address,
    pub tables: Address,
    pub filter: &'a dyn Fn(&Conv) -> Address,
}

pub struct Lowered {
    pub launches: Vec<Launch>,
    /// What to put at [`Bases::tables`]. It starts with the step counter.
    pub tables: Vec<u8>,
}

pub fn lower(plan: &Plan, layouts: &Layouts, bases: &Bases) -> Lowered {
    let mut lowering = Lowering { layouts, bases, tables: Vec::new(), steps: Steps::default() };
    lowering.steps =
        Steps { counter: lowering.table(&[0_i32]), table: lowering.table(plan.steps()) };
    let mut launches = Vec::new();
    for op in plan.ops() {
        let lowering = &mut lowering;
        match op {
            Op::Conv(op) => launches.push(conv::conv(lowering, op)),
            Op::Norm(op) => launches.push(network::norm(lowering, op)),
            Op::Pool(op) => launches.push(network::pool(lowering, op)),
            Op::Attention(op) => launches.push(network::attention(lowering, op)),
            Op::Unfold(op) => launches.push(planes::unfold(lowering, op)),
            Op::Fold(op) => launches.push(planes::fold(lowering, op)),
            Op::Separable(op) => launches.push(planes::separable(lowering, op)),
            Op::Bridge(op) => launches.push(planes::bridge(lowering, op)),
        }
    }
    launches.push(planes::advance(&lowering));
    Lowered { launches, tables: lowering.tables }
}

pub struct Lowering<'a> {
    layouts: &'a Layouts,
    bases: &'a Bases<'a>,
    tables: Vec<u8>,
    pub steps: Steps,
}

impl Lowering<'_> {
    pub fn at(&self, buffer: Buffer) -> Address {
        self.bases.working + self.layouts.placement.range(buffer).start as u64
    }

    pub fn at_or_null(&self, buffer: Option<Buffer>) -> Address {
        buffer.map_or(0, |buffer| self.at(buffer))
    }

    pub fn concatenation(&self, concat: Concat) -> Concatenation {
        Concatenation {
            first: self.at(concat.first),
            second: self.at_or_null(concat.second),
            first_channels: concat.first.shape.channels as i32,
            second_channels: concat.second.map_or(0, |second| second.shape.channels as i32),
        }
    }

    /// Adds `values` to the tables that are uploaded once.
    pub fn table<T: Pod>(&mut self, values: &[T]) -> Address {
        const SECTOR_BYTES: usize = 32;
        let offset = self.tables.len().next_multiple_of(SECTOR_BYTES);
        self.tables.resize(offset, 0);
        self.tables.extend_from_slice(bytemuck::cast_slice(values));
        self.bases.tables + offset as u64
    }

    /// The tiling of the convolution that writes `buffer`.
    pub fn tiling(&self, buffer: Buffer) -> Tiling {
        self.layouts.tilings[&buffer.id]
    }

    /// The pixel counts, which follow the moments themselves.
    pub fn part_pixels(&self, moments: Buffer) -> Address {
        let pairs = moments.shape.batch * self.tiling(moments).parts() * moments.shape.channels;
        self.at(moments) + (pairs * size_of::<[f32; 2]>()) as u64
    }

    pub fn split_sums(&self) -> Address {
        self.bases.working + self.layouts.placement.bytes() as u64
    }

    pub fn filter(&self, conv: &Conv) -> Address {
        (self.bases.filter)(conv)
    }
}
