//! 3x3 filters by Winograd's F(4x4, 3x3): 36 matrix products, one for each position of a
//! transformed 6x6 tile, do the work of 144.
//!
//! Of the two transformed operands, tiles and filters, the smaller is made whole and shared between
//! threads. The larger is made a piece at a time, and consumed while it is in cache.

mod transforms;

use std::ops::Range;

use rayon::prelude::*;
use transforms::{POSITIONS, Tiling};

use super::Context;
use super::conv::{Stages, Strip};
use super::gemm::{self, PANEL, PanelRow, PanelSums, ROWS, Slab, Sum};
use super::input::Input;
use super::simd::LANES;
use super::weights::PackedFilter;

/// The sums of one group of tiles and one panel of outputs.
type GroupSums = [PanelSums; POSITIONS];

pub fn convolve(stages: &Stages, input: &Input, filter: &PackedFilter, strips: &mut [Strip]) {
    let tiling = Tiling::new(stages.op.output.shape, stages.op.double);
    let job = Job { stages, context: stages.context, input, filter, tiling };
    if strips.len() * tiling.across > stages.op.filter.outputs() {
        job.share_filters(strips);
    } else {
        job.share_tiles(strips);
    }
}

struct Job<'a> {
    stages: &'a Stages<'a>,
    context: &'a Context<'a>,
    input: &'a Input<'a>,
    filter: &'a PackedFilter,
    tiling: Tiling,
}

impl Job<'_> {
    /// High resolutions: threads take strips.
    fn share_filters(&self, strips: &mut [Strip]) {
        let (isa, scratch, across) = (self.context.isa, self.context.scratch, self.tiling.across);
        let panel_rows = transforms::filter_rows(self.input.shape.channels);
        let mut filters = scratch.take::<PanelRow>(self.panels() * panel_rows);
        filters.par_chunks_mut(panel_rows).enumerate().for_each(|(panel, transformed)| {
            self.transform_filters(transformed, panel, 0..self.input.vectors());
        });

        let groups = self.groups_per_block(size_of_val(&*filters));
        let strips_per_task = (groups * ROWS / across).max(1);
        strips.par_chunks_mut(strips_per_task).for_each(|strips| {
            let mut tiles = scratch.take::<Slab>(groups * self.group_slabs());
            let mut sums = scratch.take::<GroupSums>(groups);
            strips.iter_mut().for_each(|strip| self.stages.begin(strip));
            let all = strips[0].index * across..(strips[0].index + strips.len()) * across;
            for block in pieces(all, groups * ROWS) {
                for (group, transformed) in
                    pieces(block.clone(), ROWS).zip(tiles.chunks_mut(self.group_slabs()))
                {
                    transforms::inputs(self.context, transformed, self.input, self.tiling, group);
                }
                for (panel, filters) in filters.chunks(panel_rows).enumerate() {
                    self.multiply(&mut sums, &tiles, block.len(), 0..self.input.vectors(), filters);
                    for strip in strips.iter_mut() {
                        transforms::add_outputs(
                            isa,
                            strip,
                            self.tiling,
                            panel,
                            &sums,
                            block.clone(),
                        );
                    }
                }
            }
            strips.iter_mut().for_each(|strip| self.stages.finish(strip));
        });
    }

    /// Each block streams all the filters, so filters that outgrow L2 need more tiles to pay for it.
    fn groups_per_block(&self, filter_bytes: usize) -> usize {
        if filter_bytes < 700 << 10 { 2 } else { 4 }
    }

    /// Low resolutions: threads take panels of outputs.
    fn share_tiles(&self, strips: &mut [Strip]) {
        /// The transformed filters of this many inputs fill a third of a small L2.
        const VECTORS_AT_ONCE: usize = 4;
        let (isa, scratch) = (self.context.isa, self.context.scratch);
        let count = strips.len() * self.tiling.across;
        let groups = count.div_ceil(ROWS);
        let mut tiles = scratch.take::<Slab>(groups * self.group_slabs());
        tiles.par_chunks_mut(self.group_slabs()).enumerate().for_each(|(group, transformed)| {
            let group = group * ROWS..count.min((group + 1) * ROWS);
            transforms::inputs(self.context, transformed, self.input, self.tiling, group);
        });

        let mut sums = scratch.take::<GroupSums>(self.panels() * groups);
        sums.par_chunks_mut(groups).enumerate().for_each(|(panel, sums)| {
            let mut filters =
                scratch.take::<PanelRow>(transforms::filter_rows(VECTORS_AT_ONCE * LANES));
            for vectors in pieces(0..self.input.vectors(), VECTORS_AT_ONCE) {
                let filters = &mut filters[..transforms::filter_rows(vectors.len() * LANES)];
                self.transform_filters(filters, panel, vectors.clone());
                self.multiply(sums, &tiles, count, vectors, filters);
            }
        });

        strips.par_iter_mut().for_each(|strip| {
            self.stages.begin(strip);
            for (panel, sums) in sums.chunks(groups).enumerate() {
                transforms::add_outputs(isa, strip, self.tiling, panel, sums, 0..count);
            }
            self.stages.finish(strip);
        });
    }

    fn panels(&self) -> usize {
        self.stages.op.filter.outputs() / PANEL
    }

    fn transform_filters(&self, transformed: &mut [PanelRow], panel: usize, vectors: Range<usize>) {
        let rows = vectors.start * LANES * 9..vectors.end * LANES * 9;
        if self.stages.op.filter.is_adjoint() {
            let mut taps = self.context.scratch.take::<PanelRow>(rows.len());
            self.filter.adjoint_taps(&mut taps, panel, vectors.start * LANES);
            transforms::filters(self.context.isa, transformed, &taps);
        } else {
            transforms::filters(self.context.isa, transformed, &self.filter.panel(panel)[rows]);
        }
    }

    fn group_slabs(&self) -> usize {
        transforms::group_slabs(self.input.vectors())
    }

    /// Multiplies `count` tiles by one panel's `filters`, which cover the input channels `vectors`.
    fn multiply(
        &self,
        sums: &mut [GroupSums],
        tiles: &[Slab],
        count: usize,
        vectors: Range<usize>,
        filters: &[PanelRow],
    ) {
        let mode = if vectors.start == 0 { Sum::Replace } else { Sum::Add };
        let (group_slabs, depth) = (self.group_slabs(), vectors.len() * LANES);
        for (position, right) in filters.chunks(filters.len() / POSITIONS).enumerate() {
            let groups = sums.iter_mut().zip(tiles.chunks(group_slabs)).zip(pieces(0..count, ROWS));
            for ((sums, tiles), rows) in groups {
                let left = &tiles[position * (group_slabs / POSITIONS)..][vectors.clone()];
                gemm::multiply(
                    self.context.isa,
                    &mut sums[position],
                    mode,
                    left,
                    &right[..depth],
                    rows.len(),
                );
            }
        }
    }
}

fn pieces(whole: Range<usize>, size: usize) -> impl Iterator<Item = Range<usize>> {
    whole.clone().step_by(size).map(move |start| start..whole.end.min(start + size))
}
