//! Filters in the order that the matrix product reads them.

use super::gemm::{PANEL, PanelRow};
use super::memory::Pages;
use super::simd::LANES;
use crate::error::Result;
use crate::plan::Filter;

/// A 3x3 filter's adjoint is read out of the filter itself, which halves the memory of a backward
/// pass. A 1x1 filter is read once for each strip, so its adjoint is packed apart.
pub fn stored_form(filter: &Filter) -> Filter {
    if filter.is_adjoint() && filter.taps() > 1 { filter.adjoint() } else { filter.clone() }
}

/// `[panel of outputs][input][tap]`. Winograd's form is four times as large, so it is made afresh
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

    /// Fills `taps` with `[input][tap]` of one panel of a 3x3 filter's adjoint, from `first_input` on.
    pub fn adjoint_taps(&self, taps: &mut [PanelRow], panel: usize, first_input: usize) {
        for (block, taps) in taps.chunks_mut(PANEL * 9).enumerate() {
            let stored = &self.panel(first_input / PANEL + block)[panel * PANEL * 9..][..PANEL * 9];
            let stored: &[[[f32; PANEL]; 9]] = bytemuck::cast_slice(stored);
            let taps: &mut [[[f32; PANEL]; 9]] = bytemuck::cast_slice_mut(taps);
            for tap in 0..9 {
                for (input, row) in taps[..PANEL].iter_mut().enumerate() {
                    row[tap] = std::array::from_fn(|output| stored[output][8 - tap][input]);
                }
            }
        }
    }

    pub fn panel(&self, index: usize) -> &[PanelRow] {
        &self.pages.first((index + 1) * self.rows_per_panel)[index * self.rows_per_panel..]
    }
}
