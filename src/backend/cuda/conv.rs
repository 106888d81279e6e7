//! The launch of kernels/conv.cu.

use super::conv_tile::THREADS;
use super::launch::{Address, Concatenation, Extent, Geometry, Launch, twins};
use super::lower::Lowering;
use crate::plan::{Conv, Skip};

twins! {
    struct ConvArgs {
        input: Concatenation,
        projected: Concatenation,
        affine: Address,
        weights: Address,
        bias: Address,
        residual: Address,
        output: Address,
        moments: Address,
        part_pixels: Address,
        split_sums: Address,
        arrivals: Address,
        extent: Extent,
        out_channels: i32,
        tiles_down: i32,
        tiles_across: i32,
        silu: i32,
        residual_shift: i32,
        unused: i32,
    }
}

pub fn conv(lowering: &mut Lowering, op: &Conv) -> Launch {
    let tiling = lowering.tiling(op.output);
    let residual =
        if let Skip::Identity(skip) | Skip::Doubled(skip) = op.skip { Some(skip) } else { None };
    let arguments = ConvArgs {
        input: lowering.concatenation(op.input),
        projected: op
            .projection()
            .map(|(input, _)| lowering.concatenation(input))
            .unwrap_or_default(),
        affine: lowering.at_or_null(op.activate.map(|activate| activate.affine)),
        weights: lowering.filter(op),
        bias: lowering.table(&op.bias),
        residual: lowering.at_or_null(residual),
        output: lowering.at(op.output),
        moments: lowering.at_or_null(op.moments),
        part_pixels: op.moments.map_or(0, |moments| lowering.part_pixels(moments)),
        split_sums: lowering.split_sums(),
        arrivals: if tiling.splits > 1 { lowering.table(&vec![0_u32; tiling.blocks()]) } else { 0 },
        extent: op.input.first.shape.into(),
        out_channels: op.filter.outputs() as i32,
        tiles_down: tiling.tiles_down() as i32,
        tiles_across: tiling.tiles_across() as i32,
        silu: op.activate.is_some_and(|activate| activate.silu).into(),
        residual_shift: matches!(op.skip, Skip::Doubled(_)).into(),
        unused: 0,
    };
    let geometry = Geometry::new([tiling.blocks(), tiling.splits, 1], THREADS);
    Launch::new(tiling.kernel(), geometry.with_shared(tiling.shared_bytes()), arguments)
}
