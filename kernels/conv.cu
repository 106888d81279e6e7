// The convolutions that add up in f32.

#include "conv.cuh"

#define WINDOW_KERNELS(size, Tile)                   \
    CONV_KERNEL(conv_3x3_##size, Tile, 3, ExactSlab) \
    CONV_KERNEL(conv_doubling_##size, Tile, 2, ExactSlab)

WINDOW_KERNELS(large, LargeTile)
WINDOW_KERNELS(medium, MediumTile)
WINDOW_KERNELS(small, SmallTile)
WINDOW_KERNELS(narrow, NarrowTile)
WINDOW_KERNELS(seven_rows, SevenRowTile)
WINDOW_KERNELS(five_rows, FiveRowTile)

CONV_KERNEL(conv_1x1_large, LargeTile, 1, ExactSlab)
CONV_KERNEL(conv_1x1_medium, MediumTile, 1, ExactSlab)
CONV_KERNEL(conv_1x1_small, SmallTile, 1, ExactSlab)
CONV_KERNEL(conv_1x1_narrow, NarrowTile, 1, ExactSlab)
