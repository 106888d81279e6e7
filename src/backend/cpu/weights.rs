//! Filters in the order that the matrix product reads them.

use super::gemm::{PANEL, PanelRow};
use super::memory::Pages;
use super::simd::{Isa, LANES, Simd, vectorized};
use crate::error::Result;
use crate::plan::Filter;

pub const TAPS: usize = 9;

/// A 3x3 filter's adjoint is read out of the filter itself, which halves the memory of a backward
/// pass. A 1x1 filter is read once for each strip, so its adjoint is packed apart.
pub fn stored_form(filter: &Filter) -> Filter {
    if filter.is_adjoint() && filter.taps() > 1 { filter.adjoint() } else { filter.clone() }
}

/// `[panel of outputs][input][tap]`. Winograd's form is up to seven times as large, so it is made afresh
/// for each convolution, in cache, and never stored.
pub struct PackedFilter {
    pages: Pages,
    panels: usize,
    rows_per_panel: usize,
}

impl PackedFilter {
    pub fn new(filter: &Filter) -> Result<Self> {
        let (panels, rows_per_panel) = (filter.outputs() / PANEL, filter.inputs() * filter.taps());
        let values = filter.values()?;
        let mut pages = Pages::new(size_of_val(&values[..]))?;
        let packed =
            pages.first_mut::<[f32; PANEL]>(panels * rows_per_panel).chunks_mut(rows_per_panel);
        for (rows, panel) in packed.zip(values.chunks(PANEL * rows_per_panel)) {
            // Sixteen rows at a time, so that each cache line of the source is read once.
            for (block, first) in rows.chunks_mut(LANES).zip((0..).step_by(LANES)) {
                for (output, weights) in panel.chunks(rows_per_panel).enumerate() {
                    block
                        .iter_mut()
                        .zip(&weights[first..])
                        .for_each(|(row, &weight)| row[output] = weight);
                }
            }
        }
        Ok(Self { pages, panels, rows_per_panel })
    }

    pub fn panel_count(&self) -> usize {
        self.panels
    }

    /// `[input][tap]` of a 3x3 filter, for a panel of outputs and a block of 32 inputs; nothing
    /// past the last of either.
    pub fn taps(&self, panel: usize, block: usize) -> &[PanelRow] {
        self.panel(panel).chunks(PANEL * TAPS).nth(block).unwrap_or_default()
    }

    /// Nothing past the last.
    pub fn panel(&self, index: usize) -> &[PanelRow] {
        let all = self.pages.first(self.panels * self.rows_per_panel);
        all.chunks(self.rows_per_panel).nth(index).unwrap_or_default()
    }
}

/// The adjoint of one block of [`PackedFilter::taps`]: inputs and outputs swapped, and the taps reversed.
pub fn adjoint_taps(isa: Isa, adjoint: &mut [PanelRow], taps: &[PanelRow]) {
    vectorized!(isa, turn(adjoint, taps))
}

#[inline(always)]
fn turn<S: Simd>(adjoint: &mut [PanelRow], taps: &[PanelRow]) {
    for (input_half, taps) in taps.as_chunks::<{ LANES * TAPS }>().0.iter().enumerate() {
        for (output_half, adjoint) in
            adjoint.as_chunks_mut::<{ LANES * TAPS }>().0.iter_mut().enumerate()
        {
            for tap in 0..TAPS {
                let mut rows = [S::zero(); LANES];
                for (input, row) in rows.iter_mut().enumerate() {
                    *row = S::load(&taps[input * TAPS + tap][output_half]);
                }
                for (output, row) in S::transpose(rows).into_iter().enumerate() {
                    adjoint[output * TAPS + TAPS - 1 - tap][input_half] = row.to_vector();
                }
            }
        }
    }
}
