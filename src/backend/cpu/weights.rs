//! Filters in the order that the matrix product reads them.

use bytemuck::Zeroable;

use super::gemm::{PANEL, PanelRow};
use super::simd::LANES;
use crate::error::Result;
use crate::plan::Filter;

/// `[panel of outputs][input][tap]`. Winograd's form is four times as large, so it is made afresh
/// for each convolution, in cache, and never stored.
pub struct PackedFilter {
    rows: Vec<PanelRow>,
    rows_per_panel: usize,
}

impl PackedFilter {
    pub fn new(filter: &Filter) -> Result<Self> {
        let rows_per_panel = filter.inputs() * filter.taps();
        let values = filter.values()?;
        let mut rows = Vec::with_capacity(values.len() / PANEL);
        for panel in values.chunks(PANEL * rows_per_panel) {
            // Sixteen rows at a time, so that each cache line of the source is read once.
            for first in (0..rows_per_panel).step_by(LANES) {
                let mut block = [PanelRow::zeroed(); LANES];
                for (output, weights) in panel.chunks(rows_per_panel).enumerate() {
                    for (row, &weight) in block.iter_mut().zip(&weights[first..first + LANES]) {
                        row[output / LANES].0[output % LANES] = weight;
                    }
                }
                rows.extend(block);
            }
        }
        Ok(Self { rows, rows_per_panel })
    }

    pub fn panel_count(&self) -> usize {
        self.rows.len() / self.rows_per_panel
    }

    pub fn panel(&self, index: usize) -> &[PanelRow] {
        &self.rows[index * self.rows_per_panel..][..self.rows_per_panel]
    }
}
